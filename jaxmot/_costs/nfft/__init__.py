"""Sums by non-uniform Fourier transforms."""
