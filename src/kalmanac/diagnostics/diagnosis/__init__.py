"""Why a model does not fit its log: fit each candidate repair, and keep those that earn it."""
