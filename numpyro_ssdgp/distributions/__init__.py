"""NumPyro distributions over paths and observations."""
