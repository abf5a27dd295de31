"""Reading the runs of `MCMC` and `SVI` that users make themselves."""
