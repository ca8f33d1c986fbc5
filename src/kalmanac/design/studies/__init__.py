"""A design against a truth."""
