"""Sparse Laplace approximation, optimisation and uncertainty. Knows nothing about fish."""
