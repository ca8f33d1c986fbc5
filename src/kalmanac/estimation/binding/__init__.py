"""From a model and options to what kernels take, with every refusal."""
