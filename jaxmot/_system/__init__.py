"""The equations whose root is the solution, and how far a point is from it."""
