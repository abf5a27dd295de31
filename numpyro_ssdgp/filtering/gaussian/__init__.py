"""Gaussian approximations to the filter and smoother of any SDE."""
