"""`solve`: from a problem to the loop, and the loops that wrap it."""
