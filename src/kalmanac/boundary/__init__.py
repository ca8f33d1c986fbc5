"""What crosses the public surface: arrays, stamps, results and pickles."""
