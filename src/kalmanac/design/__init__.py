"""Before the data: what a model can achieve, and at what cost."""
