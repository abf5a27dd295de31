"""Model statements that declare an SS-DGP's sites: `observe` and `latent`."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpyro

from numpyro_ssdgp.distributions.masking import KeepUnmasked
from numpyro_ssdgp.inputs.arrays import Array, names_of, read_series, warn_if_misaligned
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.pointwise import Readings
from numpyro_ssdgp.likelihoods.reading import check_data, read_likelihood, with_data
from numpyro_ssdgp.likelihoods.student_t import noise_model, read_noise_df
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.joint.paths import DEFAULT_DISCRETIZATION
from numpyro_ssdgp.processes.parameters import (
    Parameter,
    read_error_bars,
    read_noise_scale,
)
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.term_defaults import warn_if_too_narrow
from numpyro_ssdgp.processes.weights import aligned, check_tables
from numpyro_ssdgp.sde.definiteness import INDEFINITE, checked_if_predictive, report_failure
from numpyro_ssdgp.sde.discretization import Discretization
from numpyro_ssdgp.statements.batch_guard import RejectBatchOverTime
from numpyro_ssdgp.statements.draws import declare_draws
from numpyro_ssdgp.statements.paths import declare_paths, marginal_of, observed_parts, sampled_parts
from numpyro_ssdgp.statements.statement import STATEMENT, Attach

# The key of the series' `Units` in the `infer` dictionary of the site of an `observe`.
UNITS = "ssdgp_units"
# Likewise for the name that the observations came with.
Y_NAME = "ssdgp_y_name"


def observe(
    name: str,
    process: Process,
    t: Any,
    noise_scale: Parameter = None,
    obs: Any = None,
    *,
    yerr: Any = None,
    knots: int | None = None,
    noise_df: Parameter = None,
    likelihood: Likelihood | str | None = None,
) -> Array:
    """State, in a NumPyro model, that y is a series of observations of a signal.

    By default y = signal(t) + noise, and the signal is integrated out. With a `likelihood`, as for
    counts, the signal is sampled.

    The hyperparameters that have priors are sampled, and so are the parents, in non-centred form.
    Each site's name shows its place in the process. If `name` is "y", then "y.magnitude" is the
    signal's magnitude. If the length scale has a parent, "y.length_scale" is the length scale at
    each time, of shape (..., T), and "y.length_scale.magnitude" is that parent's magnitude.

    Args:
        name: The name of the observed site.
        process: The prior of the signal.
        t: The times, of shape (T,) or (..., T). They may be numbers or dates, in any order, and may
            repeat.
        noise_scale: The noise's standard deviation: a number, an array that broadcasts against y, a
            prior, a parent such as `Exp(process)`, or `Known` values. With `Bands`, it may be a
            dictionary of numbers or priors by band. You may leave it out if you give `yerr`.
        obs: The observations, of shape (..., T), with NaN where one is missing. Without them, y is
            simulated. If they are an astropy quantity, the model is in their unit.
        yerr: Known error bars that broadcast against y. Their squares add to the square of
            `noise_scale`.
        knots: If given, the parents are sampled at only this many of the times and interpolated
            between them.
        noise_df: If given, the noise is Student-t with these degrees of freedom (a number or a
            prior), and `noise_scale` is its scale. Isolated outliers then have little effect on
            the signal. A good first choice is 4.
        likelihood: The distribution of y given the signal, in place of added noise. Give a
            `Likelihood`, one from `ssdgp.likelihoods`, or a name: "poisson", "negative_binomial",
            "bernoulli", "gamma" or "lognormal". Its parameters have sites such as "y.scale".

    Returns:
        The observed or simulated y, of shape (..., T).

    Examples:
        >>> import jax, numpyro
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> def model(t, y=None):
        ...     parent = ssdgp.Matern(0.5, length_scale=5.0, magnitude=0.5)
        ...     process = ssdgp.Matern(0.5, length_scale=ssdgp.Exp(parent), magnitude=1.0)
        ...     ssdgp.observe("y", process, t, noise_scale=0.1, obs=y)
        >>> t = np.linspace(0, 10, 20)
        >>> prior = numpyro.infer.Predictive(model, num_samples=3)(jax.random.key(0), t)
        >>> prior["y"].shape, prior["y.length_scale"].shape
        ((3, 20), (3, 20))
    """
    warn_if_misaligned(t, obs)
    grid, units = TimeGrid.of(t), units_of(t, obs, "obs")
    infer = {UNITS: units, Y_NAME: names_of(t, obs)[1]}
    given = obs
    if obs is not None:
        obs = read_series(units.convert(obs, LEVEL, "obs"), grid.size, "obs")
    if likelihood is not None:
        own = read_likelihood(likelihood, noise_scale=noise_scale, yerr=yerr, noise_df=noise_df)
        process, own = with_data(process, own._completed(None), units, t, given, grid.size)
        check_data(own, obs, grid.size, "obs")
        model: ObservationModel = own
    elif noise_scale is None and yerr is None:
        raise TypeError(
            "`observe` needs a `noise_scale`, a `yerr` or both, or else a `likelihood`. If the "
            "data have no noise, give `noise_scale=0`."
        )
    else:
        process, noise_scale = in_units(units, process, 0.0 if noise_scale is None else noise_scale)
        process, noise_scale = aligned((process, noise_scale), t, given)
        noise_scale = read_noise_scale(noise_scale, grid.size, obs)
        error_bars = read_error_bars(units.convert(yerr, SPREAD, "yerr"), grid.size, obs)
        model = noise_model(noise_scale, error_bars, read_noise_df(noise_df))
    if obs is not None:
        check_tables(process, grid.size, obs)
        if likelihood is None:
            warn_if_too_narrow(require_process(process), grid, obs)
    with KeepUnmasked():
        statement = declare_draws(name, process, model, t, grid, knots)
    if model.integrates_signal:
        (signal, noise_scale), statement = declare_paths(name, statement, observed_parts)
        observed: Any = marginal_of(statement.tree, signal, noise_scale)
    else:
        parts, statement = declare_paths(name, statement, sampled_parts)
        observed = Readings(*parts)
    with RejectBatchOverTime():
        return numpyro.sample(name, observed, obs=obs, infer=infer | {STATEMENT: statement})


def latent(
    name: str,
    process: Process,
    t: Any,
    *,
    knots: int | None = None,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
) -> Array:
    """Sample a signal in a NumPyro model, in non-centred form, for use in any likelihood.

    The hyperparameters and the parents get sites with the same names as in `observe`.

    Args:
        name: The name of the deterministic site that records the signal.
        process: The prior of the signal.
        t: The times, as in `observe`.
        knots: As in `observe`. Knots work only with the default `discretization`.
        discretization: The rule for the step from one time to the next, such as `TME(3)`.

    Returns:
        The signal's values, of shape (..., T), in the order of `t`.

    Examples:
        >>> import jax, numpyro
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> def model(t, counts=None):
        ...     f = ssdgp.latent("f", ssdgp.Matern(0.5, length_scale=5.0, magnitude=1.0), t)
        ...     rate = jax.numpy.exp(f)
        ...     numpyro.sample("counts", numpyro.distributions.Poisson(rate), obs=counts)
        >>> t = np.arange(6.0)
        >>> prior = numpyro.infer.Predictive(model, num_samples=3)(jax.random.key(0), t)
        >>> prior["f"].shape, prior["counts"].shape
        ((3, 6), (3, 6))
    """
    process, _ = aligned(in_units(units_of(t), process), t)
    grid = TimeGrid.of(t)
    check_tables(process, grid.size, 0.0)
    with KeepUnmasked():
        statement = declare_draws(name, process, None, t, grid, knots, discretization)
    values, statement = declare_paths(name, statement, DrawnTree.signal_and_parents)
    if statement.tree.joint is not None:
        report_failure(jnp.isfinite(values), values, INDEFINITE)
        values = checked_if_predictive(values)
    with Attach(dataclasses.replace(statement, paths=statement.paths | {"": values})):
        return numpyro.deterministic(name, values)
