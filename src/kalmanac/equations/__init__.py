"""Pure step equations, which run on floats and on traced values alike."""
