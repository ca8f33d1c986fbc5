"""Logs and model files in, tables out."""
