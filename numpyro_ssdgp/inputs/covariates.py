"""What is known at each observation: regressors, and the band that it belongs to."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    Array,
    drop_column_axis,
    is_traced,
    read_numbers,
    reject_rows,
)
from numpyro_ssdgp.inputs.categories import indicators, read_codes
from numpyro_ssdgp.inputs.columns import Column, Columns, entries_of, without_dates
from numpyro_ssdgp.inputs.row_index import RowIndex, gather_rows

_FEWER_BANDS = (
    "Check that this is the column of labels. For many series, call `observe` under "
    "`numpyro.plate`."
)
# The name and the form of the table of a field's coordinates.
LOCATIONS = "locations"
# What the values of a likelihood's parameter may be, by the name of NumPyro's constraint.
SUPPORTS = {
    "positive": (lambda x: (x > 0) & (x < np.inf), "positive and finite"),
    "nonnegative": (lambda x: (x >= 0) & (x < np.inf), "zero or positive, and finite"),
    "nonnegative_integer": (lambda x: (x >= 0) & (np.fmin(x, 1e300) // 1 == x), "a whole number"),
}


class Source(NamedTuple):
    """Which term a table belongs to, and what its columns are.

    The fields after `number` are None wherever the earlier ones say it all.
    """

    name: str | None
    labels: tuple[str, ...]
    # "bands", "frame" for regressors with labels of their own, "array" for others, "values" for
    # those of a likelihood's parameter, or "locations"
    form: str
    number: int = 0  # tells unnamed terms apart
    given: tuple[Column, ...] | None = None  # the user's columns, if `labels` are not their names
    sites: tuple[str, ...] | None = None  # each column's part of a site's name
    origins: tuple[float, ...] | None = None  # what has been subtracted from each column
    is_vague: bool | None = None  # of bands: whether their offsets have the default prior
    support: str | None = None  # of values: one of `SUPPORTS`; of locations: "degrees"
    is_centred: bool | None = None  # whether the term is of the changes from the `origins` alone

    def __str__(self) -> str:
        what = f"the {'regressors' if self.form in ('frame', 'array') else self.form}"
        return what if self.name in (None, "covariates", LOCATIONS) else f"{what} of `{self.name}`"

    @property
    def as_compiled(self) -> "Source":
        """Without the `origins` of a centred table, which only reading new rows needs."""
        return self._replace(origins=None) if self.is_centred else self

    @property
    def columns(self) -> tuple[Column, ...]:
        """The user's columns. A categorical one has become an indicator for each category."""
        return self.given or tuple(map(Column, self.labels))

    @property
    def spans(self) -> list[range]:
        """The table's columns that each of the user's `columns` has become."""
        ends = np.cumsum([len(column.categories or "1") for column in self.columns]).tolist()
        return list(map(range, [0, *ends], ends))

    @property
    def names(self) -> list[str]:
        """What the sites and the argument `scale` call each of the user's `columns`."""
        pairs = zip(self.columns, self.spans, strict=True)
        return [own.name if own.categories else self.labels[span[0]] for own, span in pairs]


class Table(eqx.Module):
    """Regressors (..., T, p), or the indicator of each of p bands.

    A table keeps the `index` that its rows came with until it is `aligned` to the times.
    """

    values: Array
    source: Source = eqx.field(static=True)
    index: RowIndex | None = eqx.field(static=True, default=None)
    event_ndim: ClassVar[int] = 2

    def aligned(self, t: Any, y: Any = None) -> "Table":
        """The rows at the user's times `t`: by date if both have dates, and else by position."""
        if self.index is None:
            return self
        rows = self.index.rows_at(t, str(self.source))
        if rows is None:
            self.index.warn_if_reordered(str(self.source), t, y)
        return Table(gather_rows(self.values, rows), self.source)


def read_regressors(given: Any, name: str | None, argument: str = "X") -> Table:
    """The argument `X`, with an indicator column such as "shop=north" for each category."""
    found = Columns.of(given, argument)
    # The coefficient of a polars or xarray series is called "0", as that of an array is.
    is_numbered = entries_of(given) is None
    labels = tuple(
        label
        for k, (own, categories) in enumerate(found.columns)
        for label in ([f"{own}={x}" for x in categories or ()] or [str(k) if is_numbered else own])
    )
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"`{argument}` has several columns with the same name: {labels}. Rename them."
        )
    source = Source(name, labels, "frame" if found.is_named else "array")
    if found.columns != source.columns:
        source = source._replace(given=found.columns)
    return Table(_expanded(found.values, found.columns, source), source, found.rows)


def read_bands(given: Any, name: str | None, limit: int, is_vague: bool) -> Table:
    """The band of each observation (..., T), as at most `limit` labels of any kind, sorted."""
    codes, labels = _band_codes(given, "band", limit)
    source = Source(name, labels, "bands", is_vague=is_vague or None)
    return Table(indicators(codes, labels, labels), source, RowIndex.of(given))


def check_support(values: Array, source: Source, argument: str) -> Array:
    """The `values` (..., T, 1) of a likelihood's parameter, if each is valid or NaN."""
    if source.support and not is_traced(values):
        (is_valid, wanted), column = SUPPORTS[source.support], values[..., 0]
        reject_rows(~is_valid(column), column, argument, f"It must be {wanted}.")
    return values


def read_new_tables(
    covariates: Any,
    sources: list[Source],
    needed: list[Source],
    t: Any,
    constants: Collection[Source] = (),
    fitted: Mapping[Source, Array | None] | None = None,
) -> tuple[Table, ...]:
    """The argument `covariates` at the new times `t` (..., N), for each `needed` source.

    It may also give new values to the likelihood's `constants`. If the times are the data's own, a
    source that it lacks keeps its `fitted` values.
    """
    entries = None if isinstance(covariates, pd.Series) else entries_of(covariates)
    changed = [source for source in constants if source.name in dict(entries or ())]
    columns = {c.name for source in sources if source.form == "frame" for c in source.columns}
    changed = [source for source in changed if source.name not in columns]
    sources, needed = [*sources, *changed], [*needed, *changed]
    if not sources:
        raise ValueError(
            "`covariates` was given, but the process has no `Regression` or `Bands`. Leave it out"
            + (f", or give a dictionary with {[x.name for x in constants]}." if constants else ".")
        )
    names = [c.name for source in sources if source.form == "frame" for c in source.columns]
    known = [*map(_key_of, sources), *names]
    entries = entries and [
        (key, np.full(np.shape(t)[-1], x) if key in names and np.isscalar(x) else x)
        for key, x in entries
    ]
    names += [str(source.name) for source in sources if source.form == "values"]
    others, dates = without_dates([x for x in entries or () if x[0] not in known], "covariates")
    given = {key: entry for key, entry in entries or () if key in known} | dict(others)
    only_bands = all(source.form == "bands" for source in needed)
    if entries is None or (len(sources) == 1 and sources[0].form == "array" and len(given) > 1):
        if len(needed) > 1 and not only_bands:
            raise ValueError(
                f"`covariates` must give {' and '.join(map(str, needed))}. Pass a dictionary by "
                "the terms' names, and give a `name` to each `Regression` that has none."
            )
        return tuple(_new_table(covariates, source, t, dates) for source in needed)
    tables = []
    for source in needed:
        key, own = _key_of(source), [c.name for c in source.columns if source.form == "frame"]
        is_clear = bool(own) and all(names.count(name) == 1 for name in own)
        # A term may have the name of one of its columns.
        if key in given and (key not in own or np.ndim(given[key]) != 1):
            tables.append(_new_table(given[key], source, t, dates))
        elif is_clear and all(name in given for name in own):
            tables.append(_new_table({name: given[name] for name in own}, source, t, dates))
        elif (kept := (fitted or {}).get(source)) is not None and not given.keys() & set(own):
            tables.append(Table(kept, source))
        else:
            ways = [f"the columns {own}"] * is_clear + [f"the key {key!r}"] * bool(key)
            raise ValueError(
                f"`covariates` has {list(given)}, and lacks {source}. Give it "
                f"{' or '.join(ways) or 'as an array, or give that term a `name`'}."
            )
    if others:
        raise ValueError(
            f"`covariates` has {[*dict(others)]}, but no such columns were fitted. Drop them."
        )
    return tuple(tables)


def _key_of(source: Source) -> str | None:
    return "band" if source.name is None and source.form == "bands" else source.name


def _new_table(given: Any, source: Source, t: Any, dates: RowIndex | None) -> Table:
    read = {"bands": _new_bands, "values": _new_values}.get(source.form, _new_regressors)
    return Table(read(given, source, t, dates), source)


def _new_regressors(given: Any, source: Source, t: Any, dates: RowIndex | None) -> Array:
    names, size = [column.name for column in source.columns], np.shape(t)[-1]
    fitted = source.columns
    if len(names) == 1 and source.name and getattr(given, "name", None) == source.name:
        names, fitted = [source.name], (fitted[0]._replace(name=source.name),)
    found = Columns.of(given, "covariates", fitted, by_name=source.form == "frame")
    values, columns = _at_times(found.values, dates or found.rows, t), found.columns
    if source.form == "frame" and found.is_named:
        order = [column.name for column in columns]
        if set(order) != set(names):
            raise ValueError(
                f"`covariates` has the columns {order}, but {source} are {names}. Give the same "
                "columns, or rename them."
            )
        positions = list(map(order.index, names))
        values, columns = values[..., positions], tuple(columns[k] for k in positions)
    if values.shape[-2:] != (size, len(names)):
        raise ValueError(
            f"`covariates` has shape {values.shape}, but {source} need one row for each of "
            f"{size} times, and {len(names)} columns."
        )
    if np.isnan(values).any():
        raise ValueError(f"`covariates` has NaN in {source}. Fill it in, or drop those times.")
    for k, (new, old) in enumerate(zip(columns, source.columns, strict=True)):
        if new.categories and old.categories:
            what = f"in {old.name!r} the categories"
            _reject_unseen(values[..., k], new.categories, old.categories, what)
    return _expanded(values, columns, source) - np.array(source.origins or 0.0)


def _new_values(given: Any, source: Source, t: Any, dates: RowIndex | None) -> Array:
    argument, size = f"covariates[{source.name!r}]", np.shape(t)[-1]
    values = drop_column_axis(np.atleast_1d(read_numbers(given, argument)), size)[..., None]
    if values.size > 1 or RowIndex.of(given):
        values = _at_times(values, dates or RowIndex.of(given), t)
    if values.shape[-2] not in (1, size) or np.isnan(values).any():
        raise ValueError(
            f"`{argument}` has {np.sum(~np.isnan(values))} numbers, but there are {size} times. "
            "Give one for all times, or one for each, and no NaN."
        )
    return check_support(np.broadcast_to(values, (*values.shape[:-2], size, 1)), source, argument)


def _new_bands(given: Any, source: Source, t: Any, dates: RowIndex | None) -> Array:
    (codes, labels), size = _band_codes(given, "covariates", limits.BANDS), np.shape(t)[-1]
    if len(labels) > 1 or codes.shape[-1] not in (1, size):  # One band needs no dates.
        codes = _at_times(codes[..., None], dates or RowIndex.of(given), t)[..., 0]
    _reject_unseen(codes, labels, source.labels, "the bands")
    if codes.shape[-1] not in (1, size):
        raise ValueError(
            f"`covariates` has {codes.shape[-1]} bands, but there are {size} times. Give "
            "one band for all times, or one for each."
        )
    values = indicators(codes, labels, source.labels)
    return np.broadcast_to(values, (*values.shape[:-2], size, len(source.labels)))


def _at_times(values: Array, index: RowIndex | None, t: Any) -> Array:
    return gather_rows(values, None if index is None else index.rows_at(t, "the `covariates`"))


def _band_codes(given: Any, argument: str, limit: int) -> tuple[np.ndarray, tuple[str, ...]]:
    if is_traced(given):
        raise TypeError(
            f"`{argument}` is traced by JAX, but its labels must be known because they decide "
            "which sites the model has. Let the model read it from a closure, or drop "
            "`jit_model_args`."
        )
    codes, labels = read_codes(given, f"The number of bands in `{argument}`", limit, _FEWER_BANDS)
    if np.isnan(codes).any() or not labels:
        raise ValueError(f"`{argument}` has a missing label. Give each observation its band.")
    return codes, labels


def _reject_unseen(codes: Array, labels: Sequence[str], seen: Sequence[str], what: str) -> None:
    if unseen := [labels[k] for k in np.unique(codes).astype(int) if labels[k] not in seen]:
        raise ValueError(
            f"`covariates` has {what} {unseen}, but the fit saw only {list(seen)}. Drop those "
            "rows, or call `fit` on data that have them."
        )


def _expanded(values: Array, columns: tuple[Column, ...], source: Source) -> Array:
    """`values` of the `columns`, with each of their codes as the indicators of `source`."""
    if not any(column.categories for column in source.columns):
        return values
    parts = [
        indicators(values[..., k], new.categories or (), old.categories)
        if old.categories
        else values[..., k, None]
        for k, (new, old) in enumerate(zip(columns, source.columns, strict=True))
    ]
    return (jnp if is_traced(values) else np).concatenate(parts, -1)
