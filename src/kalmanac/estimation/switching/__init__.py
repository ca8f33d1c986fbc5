"""Interacting multiple models."""
