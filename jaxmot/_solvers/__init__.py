"""Solvers, `solve` and `Solution`."""
