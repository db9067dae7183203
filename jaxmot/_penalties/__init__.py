"""Convex penalties on a marginal."""
