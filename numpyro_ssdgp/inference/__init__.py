"""Fitting through NumPyro, and what is done with a fit."""
