"""A whole log, and its estimate."""
