"""One screen on many series."""

import collections
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.inputs.arrays import tail_of
from numpyro_ssdgp.inputs.long_table import long_frame
from numpyro_ssdgp.results.checks.summary import Summary, parameter_table

_SHOWN_WARNINGS = 10


class PanelSummary(Summary):
    """A `Summary` whose table has each series' hyperparameters, in long format."""

    def __init__(self, status: pd.DataFrame, fits: list[Any], probability: float) -> None:
        tail, counts = tail_of(probability), collections.Counter(map(_terms, filter(None, fits)))
        self.model = "\n".join(f"{count} series: {terms}" for terms, count in counts.most_common())
        tables = [fit and parameter_table(_scalars(fit), {}, fit.method, tail) for fit in fits]
        self.table = long_frame(tables, status.index).rename_axis([status.index.name, "site"])
        self.warnings = [
            f"{label!r}{'' if row.fitted else ' was not fitted'}: {row.message}"
            for label, row in status[status.message != ""].iterrows()
        ]
        self._notes = [
            f"{status.fitted.sum()} of {len(fits)} series were fitted, by "
            f"{next(filter(None, fits)).method.upper()}. This table shows how their estimates "
            "vary, and the attribute `table` has each one's. To check the residuals of a series, "
            "call `fit[label].summary()`."
        ]

    def _lines(self) -> list[str]:
        lines, more = super()._lines(), len(self.warnings) - _SHOWN_WARNINGS
        rest = [f"`status` has the warnings of {more} more series."] * (more > 0)
        return lines[: len(self._notes) + _SHOWN_WARNINGS] + rest

    def _shown(self) -> pd.DataFrame:
        if self.table.empty:
            return self.table
        groups = self.table.iloc[:, 0].groupby(level="site", sort=False)
        columns = {
            name: groups.quantile(q) for name, q in [("5%", 0.05), ("50%", 0.5), ("95%", 0.95)]
        }
        return pd.DataFrame(columns).map("{:.4g}".format).assign(series=groups.size())


def _scalars(fit: Fit) -> dict[str, np.ndarray]:
    return {site: values for site, values in fit.draws.items() if values.ndim == 2}


def _terms(fit: Fit) -> str:
    model: Any = fit._posterior.model
    terms = [term.name or type(term).__name__ for term in model.process.elements]
    return f"{' + '.join(terms)}, observed with {type(model.observation_model).__name__}"
