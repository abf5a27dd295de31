"""The result of `fit` for many series."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from numpyro_ssdgp.fitting.panel import workers
from numpyro_ssdgp.fitting.panel.export import joined_exports
from numpyro_ssdgp.fitting.panel.prediction import PanelPrediction, PanelResiduals, stacked_by_key
from numpyro_ssdgp.fitting.panel.rows import on_rows
from numpyro_ssdgp.fitting.panel.summary import PanelSummary
from numpyro_ssdgp.fitting.refits.cross_validation import CrossValidation
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.inputs.arrays import read_seed, warn_if_misaligned
from numpyro_ssdgp.inputs.long_table import (
    Groups,
    labelled_rows,
    long_frame,
    row_of,
    share_of,
    take_rows,
    warn_if_reordered,
)
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.checks.summary import Summary
from numpyro_ssdgp.results.prediction.result import Prediction
from numpyro_ssdgp.results.storage import container
from numpyro_ssdgp.results.storage.labels import describe_labels, rebuild_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelFit(Fit):
    """The fits of S series, from `fit(t, y, series=labels)`. `fit[label]` is one series' own `Fit`.

    It has the methods of `Fit`. Arrays gain an axis of series, in order of first appearance, just
    before any axis of time. A series with fewer times than the others ends in NaN, and one that
    failed is all NaN. Data frames are in long format, with the label first in their index.

    Attributes:
        series: The S labels.
        status: A table with a row for each series. It has the number of its `rows`, whether it was
            `fitted`, and the `message` of any error or warning.
    """

    series: pd.Index
    status: pd.DataFrame
    _SAVED_AS = "panel"

    def __init__(
        self, groups: Groups, fits: list[Any], messages: list[str], method: str, shown: bool
    ) -> None:
        """A series that was not fitted has None among the `fits`."""
        self._groups, self._fits, self._shown = groups, fits, shown
        self.series, self.method, self.convergence = groups.labels, method, None
        columns = {"rows": list(map(len, groups.rows)), "fitted": list(map(bool, fits))}
        self.status = pd.DataFrame(columns | {"message": messages}, groups.labels)

    def __repr__(self) -> str:
        counts = f"series={len(self.series)}, fitted={len(self._fitted)}"
        return f"PanelFit(method={self.method!r}, {counts})"

    def __getitem__(self, label: Any) -> Fit:
        if label not in self.series:
            raise KeyError(f"No series has the label {label!r}. `series` lists the labels.")
        if (fit := self._fits[position := self.series.get_loc(label)]) is None:
            raise ValueError(f"{label!r} was not fitted. {self.status.message.iloc[position]}")
        return fit

    def __contains__(self, label: Any) -> bool:
        return label in self.series

    __iter__ = None  # Otherwise Python would loop by trying the labels 0, 1, 2 and so on.

    @property
    def draws(self) -> dict[str, np.ndarray]:
        return stacked_by_key([fit and fit.draws for fit in self._fits], 2)

    @property
    def statistics(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return stacked_by_key([fit and fit.statistics for fit in self._fits], 2)

    @property
    def sparse(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return stacked_by_key([fit and fit.sparse for fit in self._fits], 0)

    def predict(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
        series: Any = None,
        covariates: Any = None,
        seed: int = 0,
        **options: Any,
    ) -> Prediction:
        """Every series' signal at new times. The `options` are those of `Fit.predict`.

        Args:
            t_new: N times for all the series, a row of times for each of them, of shape (S, N), or
                the times of a table in long format. The default is each series' own times.
            horizon: How far to forecast, from each series' own last time.
            series: If `t_new` is in long format, the label of each of its rows.
            covariates: Those at the new times. They may be the same for all the series, or have a
                row for each new time of each series, in the order of `t_new` or else of
                `Prediction.to_dataframe`. A data frame may instead name each row's series, in a
                column or an index level with the name of the labels.
            seed: The random seed. The draws of different series are independent.
        """
        seed, times, rows = read_seed(seed), dict.fromkeys(self._fitted, t_new), None
        if series is not None:
            rows = Groups.of(series, t_new=t_new).among(self.series)
            warn_if_reordered(series, covariates=covariates)
            times = {k: take_rows(t_new, rows[k]) for k in times if k in rows}
        elif np.ndim(t_new) == 2 and len(t_new) == len(self.series):
            times = {k: np.asarray(row_of(t_new, self.series, k)) for k in times}
            times = {k: row[~pd.isna(row)] for k, row in times.items()}
        if t_new is horizon is None:
            rows = dict(enumerate(self._groups.rows))
        elif rows is None and covariates is not None:
            rows = self._rows_in_turn(times, horizon)
        size = sum(map(len, (rows or {}).values()))

        def predict_one(fit: Fit, k: int) -> Prediction:
            own = rows and share_of(covariates, self.series, k, rows.get(k, np.zeros(0, int)), size)
            given = {"horizon": horizon, "covariates": own, "seed": workers.seed_of(seed, k)}
            return fit.predict(times[k], **given, **options)

        return PanelPrediction(self.series, self._each(predict_one, "predicted", list(times)), rows)

    def coefficients(self, *, seed: int = 0, **options: Any) -> dict[str, np.ndarray]:
        def read(fit: Fit, position: int) -> Any:
            return fit.coefficients(seed=workers.seed_of(read_seed(seed), position), **options)

        return stacked_by_key(self._each(read, "read"), 1)

    def summary(self, probability: float = 0.9) -> Summary:
        return PanelSummary(self.status, self._fits, probability)

    def residuals(self, **options: Any) -> Residuals:
        return PanelResiduals(self.series, self._each(lambda x, _: x.residuals(**options), "read"))

    def outliers(self, **options: Any) -> pd.DataFrame:
        return long_frame(self._each(lambda fit, _: fit.outliers(**options), "read"), self.series)

    def change_points(self, **options: Any) -> pd.DataFrame:
        def find(k: int) -> pd.DataFrame:
            return self._fits[k].change_points(**options)

        outcomes = workers.spread(find, self._fitted, "Changes", self._shown)
        workers.report(outcomes, self.series, "searched")
        return long_frame(workers.values_of(outcomes, len(self.series)), self.series)

    def to_arviz(self, *, seed: int = 0, **options: Any) -> Any:
        def export(fit: Fit, position: int) -> Any:
            return fit.to_arviz(seed=workers.seed_of(read_seed(seed), position), **options)

        return joined_exports(self._groups, self._fits, self._each(export, "exported"))

    def plot(self, t_new: Any = None, *, index: Any = None, **options: Any) -> "Figure":
        return self._figure("plot", index, t_new, **options)

    def plot_components(self, t_new: Any = None, *, index: Any = None, **options: Any) -> "Figure":
        return self._figure("plot_components", index, t_new, **options)

    def plot_oscillation(self, t_new: Any = None, *, index: Any = None, **options: Any) -> "Figure":
        return self._figure("plot_oscillation", index, t_new, **options)

    def plot_map(self, time: Any, **options: Any) -> "Figure":
        return self._fits[self._fitted[0]].plot_map(time, **options)  # It names the remedy.

    def cross_validate(self, folds: int = 5, **options: Any) -> CrossValidation:
        shown = options.get("progress_bar", self._shown)
        options["progress_bar"] = False
        outcomes = workers.spread(
            lambda k: self._fits[k].cross_validate(folds, **options), self._fitted, "Refits", shown
        )
        workers.report(outcomes, self.series, "scored")
        scores = workers.values_of(outcomes, len(self.series))
        points = long_frame([score and score.points for score in scores], self.series)
        joined = CrossValidation(points, next(filter(None, scores))._num_draws)
        joined.points = points
        return joined

    def update(self, t: Any, y: Any, *, series: Any = None, **options: Any) -> "PanelFit":
        """Return a new fit that includes more rows, as `Fit.update` does for each series.

        A series that has no new rows keeps its fit. So does one whose rows are refused, and
        `status` then has the error.

        Args:
            t: The times of the new rows.
            y: Their observations.
            series: Their labels, which must be among those that were fitted.
            **options: As in `Fit.update`. `covariates`, `yerr` and `noise_scale` have a row for
                each new row.
        """
        if series is None:
            raise TypeError("`update` needs `series`, with the label of each new row.")
        warn_if_misaligned(t, y)
        new = Groups.of(series, t=t, y=y)
        warn_if_reordered(series, **options)
        rows, shown = new.among(self.series), options.get("progress_bar", self._shown)

        def update_one(k: int) -> Fit:
            own = {
                key: share_of(x, self.series, k, rows[k], new.size) for key, x in options.items()
            }
            own |= {"seed": workers.seed_of(read_seed(own["seed"]), k)} if "seed" in own else {}
            own["progress_bar"] = False
            return self[self.series[k]].update(take_rows(t, rows[k]), take_rows(y, rows[k]), **own)

        outcomes = workers.spread(update_one, list(rows), "Updates", shown)
        workers.report(outcomes, self.series, "updated", "`status` has each message. ")
        fits, messages = list(self._fits), self.status.message.tolist()
        all_rows, first = list(self._groups.rows), 1 + max(map(max, self._groups.rows))
        for k, outcome in outcomes.items():
            if outcome.error is None:
                fits[k], all_rows[k] = outcome.value, np.append(all_rows[k], first + rows[k])
                messages[k] = outcome.message
            elif fits[k]:
                messages[k] = f"The update was refused. {outcome.message}"
        method = options.get("method", self.method)
        return PanelFit(Groups(self.series, all_rows), fits, messages, method, self._shown)

    def leave_one_out(self, **_: Any) -> NoReturn:
        raise TypeError(
            "`leave_one_out` takes one series. Call `fit[label].leave_one_out()`, or "
            "`cross_validate` for all of them."
        )

    def predictive(self, /, *args: Any, **kwargs: Any) -> dict[str, np.ndarray]:
        return self._fits[self._fitted[0]].predictive(*args, **kwargs)  # It names the remedy.

    @property
    def _fitted(self) -> list[int]:
        return [position for position, fit in enumerate(self._fits) if fit]

    def _part(self, field: str) -> Any:
        """Each fitted series' own, by label."""
        return {self.series[k]: self._fits[k]._part(field) for k in self._fitted}

    def _each(
        self, read: Callable[[Fit, int], Any], done: str, positions: list[int] | None = None
    ) -> list[Any]:
        """`read` of each fit and its position, or None where that fails."""
        if not (positions := self._fitted if positions is None else positions):
            raise ValueError("None of these `series` was fitted. `status` says why.")
        outcomes = workers.run_each(lambda k: read(self._fits[k], k), positions)
        workers.report(outcomes, self.series, done, depth=1)
        return workers.values_of(outcomes, len(self.series))

    def _rows_in_turn(self, times: dict[int, Any], horizon: Any) -> dict[int, np.ndarray]:
        """The rows of each series' new times, in a table that has one series after another."""

        def count(k: int) -> int:
            return len(self._fits[k]._posterior.series["y"].new_times(times[k], horizon)[0])

        counts = {k: x.value or 0 for k, x in workers.run_each(count, list(times)).items()}
        ends = np.cumsum(list(counts.values()))
        return dict(zip(counts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def _figure(self, kind: str, index: Any, t_new: Any, **options: Any) -> "Figure":
        if not isinstance(index, int | np.integer) or not 0 <= index < len(self.series):
            raise ValueError(
                f"`index` must be the position of one of the {len(self.series)} series, not "
                f"{index!r}. To choose one by its label, call `fit[label].{kind}()`."
            )
        if (own := labelled_rows(options.get("covariates"), self.series, int(index))) is not None:
            options["covariates"] = own
        if isinstance(table := options.get("changes"), pd.DataFrame) and table.index.nlevels > 1:
            options["changes"] = table[table.index.get_level_values(0) == self.series[index]]
        figure = getattr(self[self.series[index]], kind)(t_new, **options)
        if options.get("ax") is None:
            figure.suptitle(str(self.series[index]), parse_math=False)
        return figure

    def _contents(self, with_checks: bool = True) -> dict[str, Any]:
        # One series shows whether the model that is loaded is the one that was saved.
        first = self._fitted[0]
        fits = [fit and fit._contents(k == first) for k, fit in enumerate(self._fits)]
        return {
            "kind": self._SAVED_AS,
            "method": self.method,
            "progress_bar": self._shown,
            "labels": describe_labels(self.series),
            "messages": self.status.message.tolist(),
            "series": container.packed({"fits": fits, "rows": self._groups.rows}),
        }

    @classmethod
    def _from_contents(cls, saved: dict[str, Any], model: Any, args: Any, kwargs: Any) -> Fit:
        if model is not None or args:
            raise TypeError("The file holds a result of `fit`, which needs no `model`. Drop it.")
        parts = container.unpacked(saved["series"])
        groups = Groups(rebuild_labels(saved["labels"]), parts["rows"])
        fits = []
        for contents, rows in zip(parts["fits"], groups.rows, strict=True):
            own = {key: on_rows(key, value, rows, groups.size) for key, value in kwargs.items()}
            fits.append(contents and Fit._from_contents(contents, None, (), own))
        return cls(groups, fits, saved["messages"], saved["method"], saved["progress_bar"])
