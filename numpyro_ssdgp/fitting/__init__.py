"""`fit` and `Fit`: the options, the default model, warnings about the data, and refits."""
