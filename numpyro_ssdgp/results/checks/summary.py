"""One screen on a fit: its model, its estimates, its convergence and what to do about them."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from numpyro import diagnostics
from scipy import stats

from numpyro_ssdgp.inference.diagnostics import Convergence, sampling_problems
from numpyro_ssdgp.inputs.arrays import tail_of
from numpyro_ssdgp.inputs.locations import is_geographic
from numpyro_ssdgp.likelihoods.programs import MissingMethodError
from numpyro_ssdgp.models.replay import Trace, inspect_trace, statements_of
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.kinds.field import SPATIAL_LENGTH_SCALE, Field
from numpyro_ssdgp.processes.realization import all_elements
from numpyro_ssdgp.processes.sharing import NOISE
from numpyro_ssdgp.results.checks.outliers import outlier_probabilities
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.checks.tree import draw_tree
from numpyro_ssdgp.results.plots.figures import unit_name
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.tables import point_table
from numpyro_ssdgp.statements.roles import Role
from numpyro_ssdgp.statements.statement import Statement

_WIDTH, _SHOWN_ROWS, _SHOWN_OUTLIERS = 100, 24, 5
_MAX_ENTRIES = 200
_LEAST_ESS = 100


class Summary:
    """The result of `Fit.summary`. It prints as text, and shows as a table in a notebook.

    Attributes:
        model: The model's terms and their parents, drawn as a tree in text.
        table: A row for each hyperparameter, with its posterior `median`, the `lower` and `upper`
            ends of its interval, and its `unit`. After MCMC it also has `ess` and `r_hat`. After
            MAP, a single `estimate` replaces the median and the interval.
        warnings: A description of each problem that was found, with its remedy.
    """

    model: str
    table: pd.DataFrame
    warnings: list[str]

    def __init__(
        self,
        posterior: Posterior,
        method: str,
        statistics: dict[str, np.ndarray],
        convergence: Convergence | None,
        warnings: list[str],
        probability: float,
    ) -> None:
        ranges, is_chain = _ranges(posterior), method not in ("svi", "map")
        self.model, units = inspect_trace(posterior.model, lambda x: _read(x, posterior, ranges))
        hidden = {*posterior.series, *posterior.roles.sites(Role.INTERNAL)}
        priors = {site: values for site, values in posterior.draws.items() if site not in hidden}
        self.table = parameter_table(priors, units, method, tail_of(probability))
        self._notes, self.warnings = [_run(posterior, method, statistics, convergence)], [*warnings]
        if method != "map" and len(self.table):
            self._notes[0] += f" The table shows {probability:.0%} posterior intervals."
        if convergence is not None and not convergence.converged:
            self.warnings.append(convergence.message)
        if is_chain:
            self.warnings += sampling_problems(posterior.draws, statistics)
        if "ess" in self.table and self.table.ess.min() < _LEAST_ESS:
            self.warnings.append(
                f"`{self.table.ess.idxmin()}` has only {self.table.ess.min():.0f} effective "
                "draws, so its interval is imprecise. Raise `num_samples`."
            )
        for name, series in posterior.series.items():
            where = f"`{name}`: " * (len(posterior.series) > 1)
            if series.y is None:
                self._notes.append(f"`{name}` is not observed directly, so it has no residuals.")
                continue
            self._notes += [where + note for note in _outliers(posterior, name)]
            try:
                self.warnings += [where + found for found in Residuals(posterior, name).warnings]
            except MissingMethodError as error:
                self._notes.append(f"{where}The residuals were not checked. {error}")

    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=_SHOWN_ROWS) if len(self.table) else ""
        notes = (textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in self._lines())
        return "\n\n".join(filter(None, [self.model, table, "\n".join(notes)]))

    def _repr_html_(self) -> str:
        table = self._shown().to_html(max_rows=_SHOWN_ROWS) if len(self.table) else ""
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in self._lines())
        return f"<pre>{html.escape(self.model)}</pre>{table}{notes}"

    def _lines(self) -> list[str]:
        return [*self._notes, *([f"Warning: {text}" for text in self.warnings] or ["No warnings."])]

    def _shown(self) -> pd.DataFrame:
        forms = {"unit": "{}", "ess": "{:.0f}", "r_hat": "{:.3f}"}
        columns = (key for key in self.table if key != "unit" or self.table.unit.any())
        return pd.DataFrame({k: self.table[k].map(forms.get(k, "{:.4g}").format) for k in columns})


def outlier_table(posterior: Posterior, name: str) -> pd.DataFrame:
    """See `Fit.outliers`."""
    series, probability = posterior.series[name], outlier_probabilities(posterior, name)
    columns: Any = {"position": np.arange(probability.shape[-1]), "y": series.y}
    table = point_table(columns | {"probability": probability}, series.labels, series.time_label)
    return table[table.probability > 0.5]


def _outliers(posterior: Posterior, name: str) -> list[str]:
    table = outlier_table(posterior, name)
    times = [f"{x:g}" if isinstance(x, float) else str(x) for x in table.index[:_SHOWN_OUTLIERS]]
    listed = ", ".join(times).replace(" 00:00:00", "") + ", ..." * (len(table) > len(times))
    return [f"Outliers: {len(table)}, at {listed}. See `outliers()`."] if len(table) else []


def _run(
    posterior: Posterior, method: str, statistics: dict[str, Any], report: Convergence | None
) -> str:
    chains, draws = posterior.shape
    if not posterior.draws:
        return "Every hyperparameter is fixed, so the fit is exact."
    if method in ("svi", "map"):
        outcome = f" {report.message}" if report and report.converged else ""
        return f"Fitted by {method.upper()}, so there is no ESS or R-hat.{outcome}"
    alarms = [x.sum() for name, x in statistics.items() if name.endswith("diverging")]
    diverged = f", of which {sum(alarms)} diverged" if alarms else ""
    return f"{method.upper()}: {chains} chain(s) of {draws} draws{diverged}."


def parameter_table(
    draws: dict[str, Any], units: dict[str, str], method: str, tail: float
) -> pd.DataFrame:
    """See `Summary.table`."""
    rows = {}
    for site, values in draws.items():
        if values.dtype.kind == "c":
            continue
        for entry in list(np.ndindex(values.shape[2:]))[:_MAX_ENTRIES]:
            one = values[(..., *entry)].astype(float)
            ends = np.quantile(one, [0.5, tail, 1 - tail])
            row: dict[str, Any] = dict(zip(("median", "lower", "upper"), ends, strict=True))
            row = ({"estimate": ends[0]} if method == "map" else row) | {
                "unit": units.get(site, "")
            }
            if method not in ("svi", "map") and one.shape[1] >= 4:
                row |= _mixing(one)
            rows[site + (str(list(entry)) if entry else "")] = row
    return pd.DataFrame.from_dict(rows, orient="index")


def _mixing(values: np.ndarray) -> dict[str, float]:
    """Of the draws' ranks, which a heavy tail does not upset."""
    scores = stats.norm.ppf((stats.rankdata(values).reshape(values.shape) - 0.5) / values.size)
    with np.errstate(all="ignore"):
        ess = float(diagnostics.effective_sample_size(scores))
        return {"ess": ess, "r_hat": float(diagnostics.split_gelman_rubin(scores))}


def _ranges(posterior: Posterior) -> dict[str, str]:
    """The least and greatest of each parent's median path, by site."""
    ranges = {}
    for name in posterior.series:
        for suffix, paths in posterior.at_data(_parents, name, count=50).items():
            median = np.median(paths, axis=0)
            ranges[name + suffix] = f" from {median.min():.3g} to {median.max():.3g}"
    return ranges


def _parents(trace: Trace, _: Any, name: str) -> dict[str, Any]:
    return {site: path for site, path in statements_of(trace)[name].paths.items() if site}


def _read(trace: Trace, posterior: Posterior, ranges: dict[str, str]) -> tuple[str, dict[str, str]]:
    """The trees, and the unit of each parameter's site."""
    trees, units = [], dict[str, str]()
    statements = statements_of(trace)
    for name, statement in ((name, statements[name]) for name in posterior.series):
        own = {name + site: x for site, x in _units(statement, posterior.series[name]).items()}
        notes = {x: f"{ranges.get(x, '')} {own.get(x, '')}".rstrip() for x in ranges | own}
        trees.append(draw_tree(name, statement, notes))
        units |= own
    return "\n".join(trees), units


def _units(statement: Statement, series: SeriesData) -> dict[str, str]:
    time, value = unit_name(series.clock.unit), unit_name(series.y_unit)
    units, signal = {NOISE: value}, dict(statement.process.named_elements(""))
    for site, element in all_elements(statement.process, statement.likelihood).items():
        for key in element.parameters.keys() & element._dimensions.keys():
            t, y, _ = element._dimensions[key]
            parts = [(value, y if site in signal else 0), (time, t)]
            powers = (
                unit + f"^{power:g}" * (power != 1) for unit, power in parts if unit and power
            )
            units[f"{site}.{key}"] = " ".join(powers)
        if isinstance(element, Field) and is_geographic(element.locations.table.source):
            units[f"{site}.{SPATIAL_LENGTH_SCALE}"] = "km"
    return units
