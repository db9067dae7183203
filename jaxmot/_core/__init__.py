"""Arrays, the log domain, statuses, derivative rules and generic solvers."""
