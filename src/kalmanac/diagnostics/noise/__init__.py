"""The noise of one sensor, from its readings alone."""
