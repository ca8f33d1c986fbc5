"""Navigation: attitude from an IMU, and position from an IMU and GNSS."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
