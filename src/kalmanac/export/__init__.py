"""A filter as C for a device, from the same traced steps that `Filter` runs."""
