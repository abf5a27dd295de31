"""Fitting a model again, without some of its points or with more of them."""
