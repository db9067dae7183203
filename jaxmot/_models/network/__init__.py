"""Flows over a road network."""
