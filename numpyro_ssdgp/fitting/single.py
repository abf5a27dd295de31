"""The model of `fit` for one series, and a run of inference on it."""

from typing import Any

from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import choose
from numpyro_ssdgp.fitting.auto.space_time import noise_scale_beside, space_time_model
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.options import Setup
from numpyro_ssdgp.fitting.plausibility import warn_if_far_from_mean
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.inference.method import Method
from numpyro_ssdgp.likelihoods.signal_scale import on_signal_scale
from numpyro_ssdgp.likelihoods.student_t import DEFAULT_DF
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.processes.term_defaults import scaled_to_data
from numpyro_ssdgp.results.posterior import Posterior


def build_model(given: FitInput, l1: Any = None) -> FitModel:
    """The model of `fit`, with defaults from the data for whatever is not `given`."""
    process, noise_scale, noise_df = given.process, given.noise_scale, given.noise_df
    data = grid, y, error_bars = given.grid, given.y, given.error_bars
    is_noise_open = noise_scale is given.likelihood is None
    if given.options.locations is not None:
        signal = on_signal_scale(given.likelihood, grid, y)
        process, noise = space_time_model(grid, signal, given.options, given.likelihood is not None)
        noise_scale = noise if is_noise_open else noise_scale
    elif process is None:
        choice = choose(*data, given.options, given.likelihood)
        process = defaults.default_process(choice)
        noise_scale = defaults.default_noise_scale(choice) if is_noise_open else noise_scale
        noise_df = DEFAULT_DF if noise_df is None and choice.heavy_tails else noise_df
    else:
        signal = on_signal_scale(given.likelihood, grid, y)
        process = scaled_to_data(process, grid, signal)
        warn_if_far_from_mean(process, signal)
        if is_noise_open and (fields := fields_in(process)):
            noise_scale = noise_scale_beside(fields[0], grid, y)
        elif is_noise_open:
            noise_scale = defaults.noise_scale_for(process, *data, noise_df is not None)
    rest = given.knots, given.units, error_bars, noise_df, given.likelihood
    model = RegressionModel.of(process, noise_scale, grid, y, *rest)
    return FitModel(model.penalized(l1), given.times)


def fit_model(bound: FitModel, method: str, inference: Method, setup: Setup) -> Fit:
    """The fit of the `bound` model by `inference`, which is the `method` of that name."""
    # The default priors are centred near a mode, so the search for a start need look nowhere else.
    found = inference.run(bound, {} if "process" in setup.chosen else None)
    return Fit(Posterior(bound, found.draws, found.shape), method, *found[2:], setup=setup)
