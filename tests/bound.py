"""Models and fits that are made without running inference."""

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model as build
from numpyro_ssdgp.models.own_model import OwnModel
from numpyro_ssdgp.results.posterior import Posterior


def bind(*args, **kwargs):
    """The `FitModel` for the arguments of `FitInput.of`."""
    return build(FitInput.of(*args, **kwargs))


def build_model(*args, **kwargs):
    """Its `RegressionModel`."""
    return bind(*args, **kwargs).model


def given_fit(model, draws, shape, method="given"):
    """The fit of a model without arguments that has these draws."""
    return ssdgp.Fit(Posterior(OwnModel(model), draws, shape), method, {})
