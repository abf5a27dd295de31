"""The predictions and the residuals of single series, joined along an axis of series."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.long_table import long_frame, row_of, stacked, stacked_times, take_rows
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.plots.figures import member_of
from numpyro_ssdgp.results.prediction.result import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def stacked_by_key(dictionaries: list[dict[str, Any] | None], axis: int) -> dict[str, np.ndarray]:
    """`stacked` for each key that any of the `dictionaries` has."""
    keys = dict.fromkeys(key for own in dictionaries for key in own or ())
    return {key: stacked([(own or {}).get(key) for own in dictionaries], axis) for key in keys}


class PanelPrediction(Prediction):
    """A `Prediction` of S series. Each array has an axis of series just before that of time."""

    def __init__(self, labels: pd.Index, parts: list[Any], rows: Any) -> None:
        """A series without a prediction has None among the `parts`. If the times came from a long
        table, `rows` has each series' rows by its position."""
        self._labels, self._parts, self._rows = labels, parts, rows or {}
        self.t = stacked_times(self._each(lambda part: part.t))
        self._shape, self.locations = np.shape(self.t), None
        self.draw_index = next(filter(None, parts)).draw_index

    def __repr__(self) -> str:
        return f"Prediction('y', shape={self._shape})"

    def __getattr__(self, name: str) -> Any:
        if name not in ("mean", "std"):
            raise AttributeError(f"'Prediction' object has no attribute {name!r}")
        setattr(self, name, values := stacked(self._each(lambda part: getattr(part, name))))
        return values

    @functools.cached_property
    def samples(self) -> np.ndarray:
        return stacked(self._each(lambda part: part.samples), 1)

    @functools.cached_property
    def replicates(self) -> np.ndarray:
        return stacked(self._each(lambda part: part.replicates), 1)

    @functools.cached_property
    def amplitude(self) -> np.ndarray:
        return stacked(self._each(lambda part: part.amplitude), 1)

    @functools.cached_property
    def phase(self) -> np.ndarray:
        return stacked(self._each(lambda part: part.phase), 1)

    @functools.cached_property
    def parents(self) -> dict[str, np.ndarray]:
        return stacked_by_key(self._each(lambda part: part.parents), 1)

    def interval(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        ends = functools.partial(
            Prediction.interval, probability=probability, with_noise=with_noise
        )
        low, high = stacked(self._each(ends, yerr=yerr), 1)
        return low, high

    def quantile(self, levels: Any, *, with_noise: bool = False, yerr: Any = None) -> np.ndarray:
        own = functools.partial(Prediction.quantile, levels=levels, with_noise=with_noise)
        return stacked(self._each(own, yerr=yerr), -2)

    def to_dataframe(
        self, probability: float = 0.9, *, with_noise: bool = False, yerr: Any = None
    ) -> pd.DataFrame:
        options: dict[str, Any] = {"probability": probability, "with_noise": with_noise}
        tables = self._each(functools.partial(Prediction.to_dataframe, **options), yerr=yerr)
        return long_frame(tables, self._labels)

    def log_density(self, y_new: Any, *, noise_scale: Any = None, yerr: Any = None) -> np.ndarray:
        given = {"y_new": y_new, "noise_scale": noise_scale, "yerr": yerr}
        parts = self._each(Prediction.log_density, **given)
        if not self._is_long(y_new):
            return stacked(parts)
        column = np.full(len(y_new), np.nan)
        for position, rows in self._rows.items():
            column[rows] = np.nan if parts[position] is None else parts[position]
        return column

    def _is_long(self, values: Any) -> bool:
        """Whether `values` is a column of the long table that gave the times."""
        return np.shape(values) == (sum(map(len, self._rows.values())),)

    def _each(self, read: Callable[..., Any], **per_point: Any) -> list[Any]:
        """`read` of each part, with its share of the arguments that have a value for each point."""

        def share(name: str, position: int) -> Any:
            if not np.ndim(values := per_point[name]):
                return values
            if self._is_long(values):
                return take_rows(values, self._rows[position])
            if np.shape(values) not in (self._shape, self._shape[1:]):
                raise ValueError(
                    f"`{name}` has shape {np.shape(values)}, but the prediction has {self._shape}. "
                    "Give a row for each series, and fill the end of a short row with NaN. Or give "
                    "`predict` a long table's times and `series`, and pass one of its columns."
                )
            row = row_of(values, self._labels, position) if np.ndim(values) == 2 else values
            return row[: len(self._parts[position].t)]

        return [
            part and read(part, **{name: share(name, k) for name in per_point})
            for k, part in enumerate(self._parts)
        ]


class PanelResiduals(Residuals):
    """The `Residuals` of S series."""

    def __init__(self, labels: pd.Index, parts: list[Any]) -> None:
        self._labels, self._parts = labels, parts
        self.t = stacked_times([part and part.t for part in parts])
        self.one_step = stacked([part and part.one_step for part in parts])
        self.leave_one_out = stacked([part and part.leave_one_out for part in parts])
        pairs = zip(labels, parts, strict=True)
        self.warnings = [f"{label}: {x}" for label, part in pairs if part for x in part.warnings]

    def to_dataframe(self) -> pd.DataFrame:
        return long_frame([part and part.to_dataframe() for part in self._parts], self._labels)

    def plot(self, *, index: int | tuple[int, ...] | None = None) -> "Figure":
        (position,) = member_of((len(self._parts),), index)
        if self._parts[position] is None:
            raise ValueError(f"`index` is {index}, a series that was not fitted. Choose another.")
        return self._parts[position].plot()
