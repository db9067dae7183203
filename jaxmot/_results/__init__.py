"""`Solution`, and how results are read from its scalings."""
