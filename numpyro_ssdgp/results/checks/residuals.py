"""Standardised residuals, and their figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from numpyro_ssdgp.inputs.dates import split_zone
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.models.replay import Trace
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.checks.patterns import autocorrelation, find_patterns
from numpyro_ssdgp.results.plots.figures import label_time_axis, member_of, unit_name
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.given_others import given_others
from numpyro_ssdgp.results.tables import point_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _MIN_DRAWS, _VALUES = 200, 10, 2**21
# Gaussian noise is in doubt if a residual this large is expected less often.
_CHANCE = 0.002


class Residuals:
    """Standardised residuals, from `Fit.residuals`.

    A residual is an observation's quantile in its predictive distribution, converted to a standard
    normal score. If the model is right, the residuals are roughly standard normal. The
    hyperparameters and the parents were fitted to all the points, so next to a jump the residuals
    are too small.

    A count has a whole range of quantiles, and so has a reading at a limit. Its quantile is drawn
    at random from that range, always with the same seed. These are randomised quantile residuals.

    Attributes:
        t: The observed times, of shape (T,).
        one_step: Each point's residual given the earlier points, of shape (T,), with NaN where y is
            missing. These should be uncorrelated.
        leave_one_out: Each point's residual given all the other points, of shape (T,). Neighbouring
            values are correlated even if the model is right.
        warnings: A description of each pattern in the residuals, with its remedy: a missed season,
            autocorrelation, a changing spread, or points too extreme for the model.
    """

    t: Any
    one_step: np.ndarray
    leave_one_out: np.ndarray
    warnings: list[str]

    def __init__(self, posterior: Posterior, name: str) -> None:
        series = self._series = posterior.series[name]
        count = int(np.clip(_VALUES // series.num_points, _MIN_DRAWS, _DRAWS))
        one_step, others = posterior.at_data(_predictions, name, count=count)
        self.t, y = series.labels, np.broadcast_to(np.asarray(series.y), others.mean.shape[1:])
        self.leave_one_out = normal_scores(others, y, True)
        self.one_step = normal_scores(one_step, y, False)
        self.warnings = [*others.likelihood.data_warnings(y), *self._findings(others.likelihood)]

    def __repr__(self) -> str:
        return f"Residuals(shape={self.one_step.shape}, warnings={self.warnings})"

    def to_dataframe(self) -> pd.DataFrame:
        """A table with the columns `one_step` and `leave_one_out`, indexed by the times."""
        columns = {"one_step": self.one_step, "leave_one_out": self.leave_one_out}
        return point_table(columns, self.t, self._series.time_label)

    def plot(self, *, index: int | tuple[int, ...] | None = None) -> "Figure":
        """Plot the one-step residuals over time, their autocorrelation, and a normal Q-Q plot.

        Args:
            index: Which series to draw, if the site holds a batch of series.
        """
        import matplotlib.pyplot as plt

        member = member_of(self.one_step.shape[:-1], index)
        figure, axes = plt.subplot_mosaic("tt;cq", figsize=(9, 5.5), layout="constrained")
        order, values = self._in_order(member)
        times = np.broadcast_to(split_zone(self.t, "t")[0], self.one_step.shape)[member][order]
        axes["t"].plot(times, values, ".", markersize=3)
        axes["t"].axhspan(-1.96, 1.96, color="0.9", zorder=0)
        axes["t"].set_ylabel("one-step residual")
        label_time_axis(axes["t"], self._series.clock, self._series.time_label)
        found = autocorrelation(values, min(40, len(values) // 2))
        axes["c"].bar(np.arange(len(found)) + 1, found, width=0.5)
        axes["c"].axhspan(*np.array([-1.96, 1.96]) / len(values) ** 0.5, color="0.9", zorder=0)
        axes["c"].set(xlabel="lag (points)", ylabel="autocorrelation")
        normal = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        axes["q"].axline((0, 0), slope=1, color="0.6", linewidth=1)
        axes["q"].plot(normal, np.sort(values), ".", markersize=3, label="one step")
        others = np.sort(self.leave_one_out[member][order])
        axes["q"].plot(normal, others, ".", markersize=3, label="leave one out")
        axes["q"].set(xlabel="normal quantile", ylabel="residual")
        axes["q"].legend(frameon=False)
        return figure

    def _in_order(self, member: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of one series' observed points in time order, and their residuals."""
        values = self.one_step[member]
        order = np.argsort(_offsets(self._series, self.one_step)[member], kind="stable")
        order = order[np.isfinite(values[order])]
        return order, values[order]

    def _findings(self, likelihood: ObservationModel) -> Any:
        unit = unit_name(self._series.clock.unit)
        members: dict[str, list[tuple[tuple[int, ...], str]]] = {}
        for member in np.ndindex(self.one_step.shape[:-1]):
            order, values = self._in_order(member)
            t = _offsets(self._series, self.one_step)[member][order]
            for kind, message in find_patterns(
                t, values, unit and f" {unit}", likelihood.spread_remedy
            ):
                members.setdefault(kind, []).append((member, message))
        for (member, message), *others in members.values():
            where = f"Series {list(member)}{f' and {len(others)} more' * bool(others)}: "
            yield where * bool(member) + message
        sizes = np.abs(self.leave_one_out[np.isfinite(self.leave_one_out)])
        far = sizes > stats.norm.isf(_CHANCE / (2 * sizes.size + 1))
        if likelihood.outlier_remedy and far.any():
            kind = "Gaussian noise" if likelihood.integrates_signal else "the likelihood"
            yield (
                f"{far.sum()} point(s) lie too far off for {kind}, by "
                f"up to {sizes.max():.1f} standard deviations, as `residuals()` shows. "
                f"{likelihood.outlier_remedy}"
            )


def _offsets(series: SeriesData, like: np.ndarray) -> np.ndarray:
    return np.broadcast_to(series.offsets, like.shape)


def _predictions(trace: Trace, _: Any, name: str) -> tuple[Pointwise, Pointwise]:
    return given_others(trace[name], True), given_others(trace[name])


def normal_scores(draws: Pointwise, y: np.ndarray, reweigh: bool) -> np.ndarray:
    """The normal scores of `y` in the mixture of `draws`, `reweigh`ed to leave each point out."""
    # Where a value has a probability of its own, as a count has, its score is drawn within that.
    draws, share = draws.in_float64(), np.random.default_rng(0).uniform(size=y.shape)
    with np.errstate(all="ignore"):
        logs = -np.asarray(draws.log_density(y), float) if reweigh else 0 * (draws.mean + y)
        # Truncating the weights bounds their variance.
        logs = np.minimum(logs, special.logsumexp(logs, 0) - np.log(len(logs)) / 2)
        logs -= special.logsumexp(logs, 0)
        below, above = (special.logsumexp(logs + tail, 0) for tail in draws.log_tails(y, share))
        return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))
