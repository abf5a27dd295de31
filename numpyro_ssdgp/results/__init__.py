"""What inference returns: `Fit`, `Prediction`, the ArviZ export, plots and files."""
