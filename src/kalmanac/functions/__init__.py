"""A user's function: its signature, its trace, and what runs when it cannot be traced."""
