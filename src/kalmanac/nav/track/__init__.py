"""A track from fixes alone."""
