"""Sparse Laplace approximation, optimisation and uncertainty. Knows nothing about fish."""

from jaxassess.engine.compiler import avoid_faulty_emitters

avoid_faulty_emitters()
