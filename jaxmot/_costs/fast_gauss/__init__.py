"""Gaussian sums by a positive quadrature."""
