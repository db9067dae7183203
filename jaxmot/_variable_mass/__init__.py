"""Transport with variable masses at finite temperature."""
