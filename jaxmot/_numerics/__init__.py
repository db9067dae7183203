"""Generic numerical methods, which know nothing of transport."""
