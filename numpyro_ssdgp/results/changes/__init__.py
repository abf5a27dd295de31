"""Where a fitted series changes. The page on the mathematics states the model."""
