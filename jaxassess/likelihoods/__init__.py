"""Observation and process densities, each with its simulator."""
