"""Constant gains."""

from kalmanac.boundary.legacy import former_names

__getattr__ = former_names(__name__)
