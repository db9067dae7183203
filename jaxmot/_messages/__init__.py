"""Runs the programs of a graph on arrays."""
