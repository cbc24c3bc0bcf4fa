"""Several schemes side by side."""
