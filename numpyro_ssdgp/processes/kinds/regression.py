"""Regressors times coefficients, which are constant or follow processes."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.centring import centred, warn_if_coarse
from numpyro_ssdgp.inputs.covariates import Table, read_regressors
from numpyro_ssdgp.inputs.units import Dimension
from numpyro_ssdgp.processes.base import Element, Process, Sum
from numpyro_ssdgp.processes.dynamics import first_of
from numpyro_ssdgp.processes.names import read_name
from numpyro_ssdgp.processes.parameters import Known, Link, Parameter, read_constant
from numpyro_ssdgp.processes.shared_places import shared_places
from numpyro_ssdgp.processes.weights import Weights, site_parts, weights_in, with_sites
from numpyro_ssdgp.sde.linear import DenseTransitions, StackedTransitions, Transitions

# The standard deviation of coefficients that are given none, unless `fit` scales it to the data.
DEFAULT_SCALE = 100.0


class Coefficients(Element):
    """`count` independent normal coefficients, each the weight of one column."""

    scale: Parameter
    count: int = eqx.field(static=True)

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"scale": constraints.positive}
    _optional: ClassVar[tuple[str, ...]] = ("scale",)
    _dimensions: ClassVar[dict[str, Dimension]] = {"scale": Dimension(y=1)}
    _is_mirrored: ClassVar[bool] = True
    _is_fixed: ClassVar[bool] = True
    _weighs_states: ClassVar[bool] = True
    _smoothness: ClassVar[float] = np.inf

    @classmethod
    def of(cls, weights: Weights, scale: Parameter, name: str | None) -> Element:
        """The coefficients of the columns of `weights`, which are not summed."""
        element = cls(scale, len(weights.columns))
        return element._with_parameters({"_weights": weights, "name": name})

    @property
    def state_dim(self) -> int:
        return self.count

    @property
    def magnitude(self) -> Parameter:
        """The coefficients' standard deviation."""
        return DEFAULT_SCALE if self.scale is None else self.scale

    def drift_matrix(self) -> Array:
        return jnp.zeros((self.count, self.count))

    def dispersion_matrix(self) -> Array:
        return jnp.zeros((self.count, 1))

    def initial_covariance(self) -> Array:
        return jnp.diag(self._first_scales() ** 2)

    def transition_matrices(self, step: Array) -> tuple[Array, Array]:
        return jnp.eye(self.count), jnp.zeros((self.count, self.count))

    def observation_row(self) -> Array:
        return np.ones(self.count)

    @property
    def _instantaneous(self) -> set[str]:
        return {"scale", "magnitude"}

    def _on_own_clock(self) -> tuple[Self, Array]:
        return self._with_parameters({"scale": as_float(1)}), as_float(1)

    def _first_scales(self) -> Array:
        return first_of(self.magnitude) * jnp.ones(self.count)

    def _flow(self, steps: Array, backward: bool = False) -> Transitions:
        gain = jnp.broadcast_to(as_float(self.magnitude) / first_of(self.magnitude), steps.shape)
        blocks = jnp.broadcast_to(gain[:, None, None, None], (len(steps), self.count, 1, 1))
        return StackedTransitions(DenseTransitions(blocks, jnp.zeros_like(blocks)), self.count)


class Regression(Sum):
    """A linear regression term X β, whose coefficients β have Normal(0, `scale`) priors.

    `observe` and `fit` integrate β out, and `Fit.coefficients` gives its posterior. To predict,
    pass X at the new times to `Fit.predict` as `covariates`. There is no intercept unless X has a
    column of ones.

    Args:
        X: The regressors, as an array of shape (T,) or (..., T, p), or as a data frame, whose
            column labels are kept. If `t` holds dates and so does the index or one column of X,
            each time gets the row of its date. Otherwise the rows are in the order of `t`. A
            categorical column, or a column of text, gets a coefficient for each category, labelled
            as "shop=north". X may be NaN wherever y is missing.
        scale: The prior standard deviation of the coefficients, in units of y per unit of X. It may
            be a number, a prior, a linked process or `Known`. If you give a process without a link,
            the coefficients themselves vary over time, and each follows an independent copy of that
            process. To give each column its own scale, pass a list, a dictionary keyed by column,
            or an array of shape (..., p). The categories of a column share that column's scale.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.
    """

    def __init__(self, X: Any, scale: Parameter, *, name: str | None = None) -> None:
        table = read_regressors(X, name := read_name(name))
        parts = _terms(table, scale, name)
        warn_if_coarse(next(weights_in(parts)).table)
        self.terms = tuple(element for part in parts for element in part.elements)
        self._shared_places = shared_places(*parts)


def _terms(table: Table, scale: Parameter, name: str | None) -> list[Process]:
    source = table.source
    labels, given, spans = source.labels, source.columns, source.spans
    if scale is None:
        raise TypeError("`scale` is None. Give the standard deviation of the coefficients.")
    if (scales := _by_column(scale, source.names)) is None:
        is_array = not isinstance(scale, eqx.Module | Distribution) and np.ndim(scale)
        scale, columns = scale[..., 0] if is_array else scale, range(len(labels))
        return [Coefficients.of(Weights(centred(table, columns), columns, (), False), scale, name)]
    constant = {
        column: read_constant(own, f"scale[{label!r}]", constraints.positive)
        for label, own, span in zip(source.names, scales, spans, strict=True)
        if not isinstance(own, Process | Link | Known)
        for column in span
    }
    table = centred(with_sites(table), list(constant))
    terms: list[Process] = []
    if constant:
        terms.append(
            Coefficients.of(Weights(table, [*constant], [*constant.values()], False), 1.0, name)
        )

    def name_of(part: str) -> str | None:
        return name and (name if len(labels) == 1 else f"{name}.{part}")

    by_label = site_parts([*labels, *(c.name for c in given if c.categories)])
    of_categories = iter(by_label[len(labels) :])
    for own, span, column in zip(scales, spans, given, strict=True):
        part = next(of_categories) if column.categories else by_label[span[0]]
        if isinstance(own, Process):
            for k in span:
                copy = independent_copy(own) if column.categories else own
                terms.append(weighted(copy, Weights(table, [k]), name_of(by_label[k])))
        elif span[0] not in constant:
            terms.append(Coefficients.of(Weights(table, span, (), False), own, name_of(part)))
    return terms


def _by_column(scale: Parameter, labels: list[str]) -> list[Parameter] | None:
    """One entry for each of the user's columns, or None if they share a scale."""
    if isinstance(scale, Process):
        return [scale] if len(labels) == 1 else [independent_copy(scale) for _ in labels]
    if isinstance(scale, Distribution) and scale.batch_shape[-1:] == (len(labels),) != (1,):
        raise ValueError(
            f"The prior of `scale` has batch shape {scale.batch_shape}. For one prior per column, "
            "give a list of them; for one per series, give a scalar prior under a `plate`."
        )
    if hasattr(scale, "items"):
        given = {str(label): value for label, value in scale.items()}
        if set(given) != set(labels):
            raise ValueError(
                f"`scale` has the keys {list(given)}, but the columns are {list(labels)}. Give "
                "one entry for each column of `X`."
            )
        return [given[label] for label in labels]
    if isinstance(scale, list | tuple):
        scales = list(scale)
    elif isinstance(scale, eqx.Module | Distribution) or np.shape(scale)[-1:] in ((), (1,)):
        return None
    else:
        scales = [scale[..., k] for k in range(scale.shape[-1])]
    if len(scales) != len(labels):
        raise ValueError(
            f"`scale` has {len(scales)} entries, but `X` has {len(labels)} columns. Give one "
            "number or one per column; for one per series, add a last axis: `scale[..., None]`."
        )
    return scales


def independent_copy(process: Process) -> Process:
    """The same model of a process, with parents of its own."""
    return jax.tree.map(lambda leaf: leaf, process)


def weighted(process: Process, weights: Weights, name: str | None) -> Process:
    """The elements of `process` times `weights`, with their names under `name`."""
    elements = []
    for site, element in process.named_elements(""):
        own = dataclasses.replace(weights, inner=element._weights)
        own_name = element.name if name is None else name + site
        elements.append(element._with_parameters({"_weights": own, "name": own_name}))
    return Sum(tuple(elements), shared_places(process))
