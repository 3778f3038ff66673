"""Simulation studies: many replicates, on one core or a cluster."""
