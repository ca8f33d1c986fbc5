"""Which reading, input and matrix belongs to which step."""
