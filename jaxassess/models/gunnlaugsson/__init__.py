"""Gunnlaugsson's (2012) catch-at-age models: one model with switches, and its simulator."""
