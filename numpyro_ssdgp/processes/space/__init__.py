"""Where a `Field` is observed, how places are correlated, and the state that results."""
