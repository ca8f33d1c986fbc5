"""Kalman filters: describe a model once, then run, check, tune and export it."""
