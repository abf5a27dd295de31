"""The exact filter, gradient and smoother of a linear Gaussian model."""
