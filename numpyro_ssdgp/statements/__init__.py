"""`observe`, `latent` and `penalize`, and the sites that they declare."""
