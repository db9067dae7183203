"""Multi-marginal optimal transport on graphs, in JAX."""
