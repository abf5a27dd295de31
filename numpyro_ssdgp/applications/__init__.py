"""One-call methods built on the rest of the package: drift estimation and spectrograms."""
