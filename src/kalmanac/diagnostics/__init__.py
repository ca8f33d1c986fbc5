"""After the data: tests, causes and tuning."""
