"""Ready-made likelihoods, for the argument `likelihood` of `fit` and `observe`."""

from numpyro_ssdgp.likelihoods.amounts import Censored, Gamma, HurdleGamma, LogNormal
from numpyro_ssdgp.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial, Poisson

__all__ = [
    "Bernoulli",
    "Binomial",
    "Censored",
    "Gamma",
    "HurdleGamma",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
]
