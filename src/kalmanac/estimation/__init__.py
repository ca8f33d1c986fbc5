"""Running a model over readings."""
