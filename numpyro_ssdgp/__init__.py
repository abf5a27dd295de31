"""State-space deep Gaussian processes for NumPyro."""
