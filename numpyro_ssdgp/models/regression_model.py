"""The NumPyro model that `fit` builds."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from numpyro_ssdgp._numerics.frozen import frozen
from numpyro_ssdgp.inputs.arrays import Array, read_scale
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.inputs.units import Units
from numpyro_ssdgp.likelihoods.base import ObservationModel, map_likelihood
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.student_t import noise_model
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import network_of, with_network
from numpyro_ssdgp.processes.parameters import Known, Parameter, with_frozen_functions
from numpyro_ssdgp.processes.paths import map_leaves
from numpyro_ssdgp.processes.realization import all_elements
from numpyro_ssdgp.processes.space.laying_out import laid_out
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.statements.penalties import L1, penalize
from numpyro_ssdgp.statements.primitives import observe
from numpyro_ssdgp.statements.stationary import stationary


class RegressionModel(eqx.Module):
    """One `observe` statement. Data and priors are leaves, so a compilation serves other series."""

    process: Process
    noise_scale: Parameter
    grid: TimeGrid
    y: Array
    knots: int | None = eqx.field(static=True)
    penalties: dict[str, L1] = eqx.field(default_factory=dict)
    # Those that the plain numbers above are in.
    units: Units = eqx.field(static=True, default_factory=Units)
    error_bars: Known | None = None
    noise_df: Parameter = None
    is_stationary: bool = eqx.field(static=True, default=False)
    likelihood: Likelihood | None = None  # in place of the noise

    @classmethod
    def of(
        cls,
        process: Process,
        noise_scale: Parameter,
        grid: TimeGrid,
        y: Array,
        knots: int | None,
        units: Units | None = None,
        error_bars: Known | None = None,
        noise_df: Parameter = None,
        likelihood: Likelihood | None = None,
    ) -> "RegressionModel":
        """The model with copies of its functions, and every leaf a NumPy array of its own.

        Nothing that the caller does later changes it. A number as a leaf would be compiled in.
        """
        units = units or Units()
        rest = error_bars, noise_df, False, likelihood and likelihood._frozen()
        model = cls(laid_out(process, grid), noise_scale, grid, y, knots, {}, units, *rest)
        return jax.tree.map(np.array, with_frozen_functions(model, model.sizes))

    @property
    def observation_model(self) -> ObservationModel:
        """That of its statement."""
        return self.likelihood or noise_model(self.noise_scale, self.error_bars, self.noise_df)

    @property
    def sizes(self) -> list[int]:
        """The lengths of its paths."""
        network = network_of(self.process)
        times = self.grid.size if network is None else len(network.starts)
        return sorted({self.grid.size, min(self.knots or times, times)})

    @property
    def _functions(self) -> list[Any]:
        """See `reuse`."""
        return [one.operator for one in self.penalties.values() if callable(one.operator)]

    def penalized(self, l1: Any) -> "RegressionModel":
        """The model under the argument `l1` of `fit`."""
        if l1 is None:
            return self
        sites = ["y" + site for site in all_elements(self.process, self.observation_model)]
        if not isinstance(l1, Mapping):
            signal = dict(self.process.named_elements("y"))
            l1 = {site: l1 for site in sites if site not in signal}
            if not l1:
                raise ValueError(
                    f"`l1` penalises the parents, but there are none. Name a site from {sites}, "
                    f"as in `l1={{{sites[0]!r}: L1(1.0, 'differences')}}`."
                )
        if unknown := [site for site in l1 if site not in sites]:
            raise ValueError(
                f"`l1` names {unknown}, but the sites that it can penalise are {sites}."
            )
        penalties = {site: _read_penalty(penalty, self.sizes) for site, penalty in l1.items()}
        return dataclasses.replace(self, penalties=penalties)

    def with_points(
        self, function: Callable[[Any], Any], grid: TimeGrid, y: Array
    ) -> "RegressionModel":
        """The model on other points. `function` maps each `Known` array and each `Weights`."""

        def mapped(_: str, value: Parameter, __: Any = None) -> Parameter:
            per_point = isinstance(value, Known) and getattr(value.values, "size", 0) > 1
            return function(value) if per_point or isinstance(value, Weights) else value

        fields = ("process", "noise_scale", "error_bars")
        parts = {field: map_leaves(mapped, getattr(self, field), "y") for field in fields}
        parts["likelihood"] = map_likelihood(mapped, self.likelihood, "y")
        if self.grid.utc_offsets is None:  # A fit from an older file stays on elapsed time.
            grid = dataclasses.replace(grid, utc_offsets=None)
        parts["process"] = laid_out(with_network(parts["process"], None), grid)
        return dataclasses.replace(self, grid=grid, y=y, **parts)

    def __call__(self) -> None:
        with penalize(self.penalties), stationary(self.is_stationary):
            observe(
                "y",
                self.process,
                self.grid,
                self.noise_scale,
                self.y,
                yerr=self.error_bars,
                knots=self.knots,
                noise_df=self.noise_df,
                likelihood=self.likelihood,
            )


def _read_penalty(penalty: Any, sizes: list[int]) -> L1:
    if isinstance(penalty, L1):
        if callable(penalty.operator):
            return L1(penalty.strength, frozen(penalty.operator, sizes))
        return penalty
    if np.ndim(strength := read_scale(penalty, "l1", allow_zero=True)):
        raise ValueError(
            "`l1` takes one strength. Compare several with `score_l1`, or give one per time as "
            "`L1(strengths)`."
        )
    return L1(strength)
