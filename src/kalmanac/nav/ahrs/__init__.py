"""Attitude from a gyro, an accelerometer and perhaps a magnetometer."""
