"""The drift of an SDE, from sampled paths."""
