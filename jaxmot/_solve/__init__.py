"""The state, the driver, its methods, derivatives, and `solve`."""
