"""Stochastic differential equations and their discretisations."""
