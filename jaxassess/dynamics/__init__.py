"""Population dynamics as pure functions of `[year, age]` arrays."""
