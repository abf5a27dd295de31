"""What a `Fit` gives: `Prediction`, checks, the ArviZ export, plots and files."""
