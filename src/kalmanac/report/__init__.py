"""The HTML page: one file that works offline, and what it says of each kind of result."""
