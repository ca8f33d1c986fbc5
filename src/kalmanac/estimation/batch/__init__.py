"""A whole log, and its estimate."""

from kalmanac.boundary.legacy import former_names

__getattr__ = former_names(__name__)
