"""The stages of reading a log: bytes, text, layout, rows, numbers, times."""
