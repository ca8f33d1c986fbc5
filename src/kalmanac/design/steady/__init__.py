"""Constant gains."""
