"""The specification: users' inputs, their checks, and their packed form."""
