"""The inertial model, run a sample at a time by steps that align it and learn its noise."""
