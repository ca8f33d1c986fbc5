"""From logs to the readings of a model."""
