"""Barycenters with a weight on each entropy."""
