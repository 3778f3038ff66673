"""ASAP3 data files: values in a fixed order, under comments whose wording varies."""
