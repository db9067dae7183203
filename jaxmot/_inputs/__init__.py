"""Reads what users pass: arrays, labels, functions and words."""
