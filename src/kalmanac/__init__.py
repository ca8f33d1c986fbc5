"""Kalman filters: describe a model once, then run, check, tune and export it."""

import sys

import lazy_loader

from kalmanac.boundary.legacy import FormerModules as _FormerModules

# The public names are listed once, in __init__.pyi, and each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"

sys.meta_path.append(_FormerModules())
