"""The model of `fit` as plain data, with its defaults resolved.

The names in these tables belong to the file format, and must outlive any renaming in the code.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist

from numpyro_ssdgp import likelihoods
from numpyro_ssdgp.distributions.floored import FlooredLogNormal, LogitNormal
from numpyro_ssdgp.inputs.columns import Column
from numpyro_ssdgp.inputs.covariates import Source, Table
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of, units_to_keep
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.reading import read_likelihood, with_data
from numpyro_ssdgp.likelihoods.signal_scale import on_signal_scale
from numpyro_ssdgp.likelihoods.student_t import read_noise_df
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.base import Element, Sum, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.kinds.oscillator import Oscillator
from numpyro_ssdgp.processes.kinds.regression import Coefficients
from numpyro_ssdgp.processes.kinds.seasonal import Seasonal
from numpyro_ssdgp.processes.kinds.sho import SHO
from numpyro_ssdgp.processes.kinds.trend import Trend
from numpyro_ssdgp.processes.parameters import (
    Arctan,
    Exp,
    Known,
    Softplus,
    read_noise_scale,
)
from numpyro_ssdgp.processes.term_defaults import scaled_to_data
from numpyro_ssdgp.processes.weights import Weights, aligned
from numpyro_ssdgp.statements.penalties import L1

# Each kind's class, and the attributes that its constructor takes back by keyword.
KINDS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "Matern": (Matern, ("nu", "length_scale", "magnitude", "mean", "warped")),
    "Oscillator": (Oscillator, ("frequency", "length_scale", "magnitude", "mean")),
    "SHO": (SHO, ("period", "quality", "magnitude", "mean")),
    "Seasonal": (Seasonal, ("period", "magnitude", "length_scale", "harmonics", "falloff")),
    "Trend": (
        Trend,
        (
            *("slope_scale", "level_scale", "damping", "mean"),
            *("initial_level", "initial_slope", "drift_scale"),
        ),
    ),
    "Field": (Field, ("locations", "process", "length_scale", "nu", "nugget", "inducing")),
    "Coefficients": (Coefficients, ("scale", "count")),
    "Weights": (Weights, ("table", "columns", "factors", "summed", "inner", "is_noise")),
    "Table": (Table, ("values", "source", "index")),
    "Source": (
        Source,
        (
            *("name", "labels", "form", "number", "given", "sites", "origins"),
            *("is_vague", "support", "is_centred"),
        ),
    ),
    "Column": (Column, ("name", "categories")),
    "Sum": (Sum, ("terms",)),
    "Exp": (Exp, ("process",)),
    "Softplus": (Softplus, ("process",)),
    "Arctan": (Arctan, ("process",)),
    "Known": (Known, ("values",)),
    "Growing": (Growing, ("scale", "growth", "times", "values", "rates")),
    "FlooredLogNormal": (FlooredLogNormal, ("loc", "scale", "floor")),
    "LogitNormal": (LogitNormal, ("loc", "scale", "low", "high")),
    "PoissonLikelihood": (likelihoods.Poisson, ("exposure",)),
    "NegativeBinomialLikelihood": (likelihoods.NegativeBinomial, ("concentration", "exposure")),
    "BinomialLikelihood": (likelihoods.Binomial, ("trials",)),
    "BernoulliLikelihood": (likelihoods.Bernoulli, ()),
    "GammaLikelihood": (likelihoods.Gamma, ("concentration",)),
    "HurdleGammaLikelihood": (likelihoods.HurdleGamma, ("concentration", "midpoint", "power")),
    "LogNormalLikelihood": (likelihoods.LogNormal, ("scale",)),
    "CensoredLikelihood": (likelihoods.Censored, ("lower", "upper", "scale")),
    "L1": (L1, ("strength", "operator")),
    "Beta": (dist.Beta, ("concentration1", "concentration0")),
    "Cauchy": (dist.Cauchy, ("loc", "scale")),
    "Exponential": (dist.Exponential, ("rate",)),
    "Gamma": (dist.Gamma, ("concentration", "rate")),
    "HalfCauchy": (dist.HalfCauchy, ("scale",)),
    "HalfNormal": (dist.HalfNormal, ("scale",)),
    "InverseGamma": (dist.InverseGamma, ("concentration", "rate")),
    "Laplace": (dist.Laplace, ("loc", "scale")),
    "LogNormal": (dist.LogNormal, ("loc", "scale")),
    "LogUniform": (dist.LogUniform, ("low", "high")),
    "Normal": (dist.Normal, ("loc", "scale")),
    "StudentT": (dist.StudentT, ("df", "loc", "scale")),
    "Uniform": (dist.Uniform, ("low", "high")),
    "Weibull": (dist.Weibull, ("scale", "concentration")),
    "LeftTruncated": (dist.LeftTruncatedDistribution, ("base_dist", "low")),
    "RightTruncated": (dist.RightTruncatedDistribution, ("base_dist", "high")),
    "TwoSidedTruncated": (dist.TwoSidedTruncatedDistribution, ("base_dist", "low", "high")),
}
_KIND_OF_CLASS = {constructor: kind for kind, (constructor, _) in KINDS.items()}
_CODE = "code"
# What any element may have, by its key in a file and its attribute.
_COMMON = {"name": "name", "weights": "_weights", "alias": "_alias"}
_WHOLE_NUMBERS = ("harmonics", "count", "columns", "number", "inducing")
_ARGUMENTS = ("process", "likelihood", "noise_scale", "noise_df", "l1")


def describe_model(model: RegressionModel) -> dict[str, Any]:
    """The arguments of `fit` that define `model`, but for the data. Code leaves only a note."""
    units = {key: str(unit) for key, unit in vars(model.units).items() if unit is not None}
    optional = {"units": units, "yerr": _describe(model.error_bars)}
    optional["likelihood"] = _describe(model.likelihood)
    return {
        "process": _describe(model.process),
        "noise_scale": _describe(model.noise_scale),
        "noise_df": _describe(model.noise_df),
        "l1": [[site, _describe(penalty)] for site, penalty in model.penalties.items()],
        "knots": model.knots,
    } | {key: value for key, value in optional.items() if value}


def rebuild_model(
    recipe: dict[str, Any], t: Any, y: np.ndarray, given: dict[str, Any]
) -> RegressionModel:
    """The inverse of `describe_model`. `given` has the arguments of `fit` that hold code."""
    recipe = {"noise_df": None, "likelihood": None} | recipe
    if unknown := [name for name in given if name not in _ARGUMENTS]:
        raise TypeError(
            f"Without a `model`, `Fit.load` takes only {list(_ARGUMENTS)}, not {unknown}. Give a "
            "model by position, before its arguments."
        )
    missing = {n: code for n in _ARGUMENTS if n not in given and (code := _code_in(recipe[n]))}
    if missing:
        held = "; ".join(f"`{name}` holds {' and '.join(code)}" for name, code in missing.items())
        call = ", ".join(f"{name}=..." for name in _ARGUMENTS if _code_in(recipe[name]))
        raise TypeError(
            f"A file stores no code, but this fit's {held}. Call `Fit.load(path, {call})` with "
            "what `fit` was given."
        )
    grid = TimeGrid.of(t)
    recipe = _with_growth_times(recipe, grid)
    parts = {name: given[name] if name in given else _rebuild(recipe[name]) for name in _ARGUMENTS}
    units = dataclasses.replace(units_of(t), **recipe.get("units", {}))
    process, noise_scale, likelihood = (parts[x] for x in ("process", "noise_scale", "likelihood"))
    if likelihood is None:
        process, noise_scale = aligned(in_units(units, process, noise_scale), t)
        noise_scale = read_noise_scale(noise_scale, grid.size, y)
    else:
        likelihood = read_likelihood(likelihood, noise_scale=noise_scale)._completed(y)
        process, likelihood = with_data(process, likelihood, units, t, None, grid.size)
    if "process" in given:
        signal = on_signal_scale(likelihood, grid, y)
        process = scaled_to_data(require_process(process), grid, signal)
    error_bars = _rebuild(recipe.get("yerr"))
    model = RegressionModel.of(
        require_process(process),
        noise_scale,
        grid,
        y,
        recipe["knots"],
        units_to_keep(units, t),
        error_bars,
        read_noise_df(parts["noise_df"]),
        likelihood,
    )
    return model.penalized(given["l1"] if "l1" in given else dict(parts["l1"]) or None)


def _with_growth_times(description: Any, grid: TimeGrid) -> Any:
    """Before format 5, a `Growing` held its factors at the data's points, in the user's order."""
    if isinstance(description, list):
        return [_with_growth_times(part, grid) for part in description]
    if not isinstance(description, dict):
        return description
    if description.get("kind") == "Growing" and "times" not in description:
        values = grid.sort(np.atleast_1d(description["values"]))
        return description | {"times": np.cumsum(grid.steps), "values": values}
    return {key: _with_growth_times(part, grid) for key, part in description.items()}


def _describe(value: Any) -> Any:
    if value is None or isinstance(value, bool | str):
        return value
    if type(value) is tuple:
        return [_describe(term) for term in value]
    if isinstance(value, int | float | np.number) or hasattr(value, "__array__"):
        array = np.asarray(value, float)
        return float(array) if array.ndim == 0 and np.isfinite(array) else array
    # A subclass may behave in any way, so only the very classes count.
    kind = _KIND_OF_CLASS.get(type(value))
    if kind is None and isinstance(value, Likelihood):
        return {"kind": _CODE, "note": "your own function"}
    if kind is None:
        return {"kind": _CODE, "note": f"an instance of {type(value).__name__}"}
    read = (
        value.parameters.get if isinstance(value, Likelihood) else functools.partial(getattr, value)
    )
    fields = {name: read(name) for name in KINDS[kind][1]}
    if kind == "L1" and value.matrix is not None:
        fields["operator"] = value.matrix
    if callable(fields.get("operator")) or (kind == "Known" and value.function is not None):
        return {"kind": _CODE, "note": f"a function in {kind}"}
    if isinstance(value, Element):
        common = {key: getattr(value, attribute) for key, attribute in _COMMON.items()}
        fields |= {key: field for key, field in common.items() if field is not None}
    described = {name: _describe(field) for name, field in fields.items()}
    whole = {name: fields[name] for name in _WHOLE_NUMBERS if name in fields}
    return {"kind": kind} | described | whole


def _code_in(description: Any) -> list[str]:
    """The notes on whatever could not be described."""
    if isinstance(description, dict):
        if description["kind"] == _CODE:
            return [description["note"]]
        description = list(description.values())
    if not isinstance(description, list):
        return []
    return sorted({note for part in description for note in _code_in(part)})


def _rebuild(description: Any) -> Any:
    if isinstance(description, list):
        return tuple(map(_rebuild, description))
    if not isinstance(description, dict):
        return description
    if description["kind"] not in KINDS:
        raise ValueError(
            f"The file holds a {description['kind']!r}, which this release does not know. Run "
            "`pip install --upgrade numpyro-ssdgp`."
        )
    constructor, names = KINDS[description["kind"]]
    built = constructor(**{name: _rebuild(description.get(name)) for name in names})
    if not isinstance(built, Element):
        return built
    return built._with_parameters({a: _rebuild(description.get(key)) for key, a in _COMMON.items()})
