"""Local beliefs on graphs of any width."""
