"""`observe`, `latent` and `penalize`, the sites that they declare, and replaying a model."""
