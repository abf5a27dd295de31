"""Particle filters and smoothers: bootstrap, and Rao-Blackwellised."""
