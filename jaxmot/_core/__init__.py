"""JAX's plumbing, log-domain sums and statuses."""
