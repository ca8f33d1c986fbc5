"""Maximum likelihood for the parts of a model that the user sets free."""
