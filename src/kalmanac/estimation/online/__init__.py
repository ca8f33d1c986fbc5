"""One reading at a time."""
