"""Lowestoft (CEFAS) files: tables, tuning files, and the index or names that tie them together."""
