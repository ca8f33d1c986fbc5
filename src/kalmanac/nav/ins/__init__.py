"""Position from GNSS, with or without an IMU: the parts of the models, and their alignment."""
