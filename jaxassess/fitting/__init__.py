"""Joins a model, a stock and the engine: `fit` and its result."""
