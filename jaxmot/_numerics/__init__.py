"""Numerical building blocks that know nothing of graphs, costs or penalties."""
