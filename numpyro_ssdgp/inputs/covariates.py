"""What is known at each observation: regressors, and the band that it belongs to."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import Array, is_traced, read_numbers
from numpyro_ssdgp.inputs.fill_values import reject_fill_values


class Source(NamedTuple):
    """Which term a table belongs to, and what its columns are."""

    name: str | None
    labels: tuple[str, ...]
    form: str  # "bands", "frame" for regressors with labels of their own, or "array"
    number: int = 0  # tells unnamed terms apart

    def __str__(self) -> str:
        what = "the bands" if self.form == "bands" else "the regressors"
        return what if self.name is None else f"{what} of `{self.name}`"


class Table(eqx.Module):
    """Regressors (..., T, p), or the indicator of each of p bands."""

    values: Array
    source: Source = eqx.field(static=True)
    event_ndim: ClassVar[int] = 2


def read_regressors(given: Any, name: str | None, argument: str = "X") -> Table:
    """An array (T,) or (..., T, p), a data frame, a named series or a dictionary of columns."""
    columns = _columns_of(given)
    if columns is None:
        values = read_numbers(given, argument)
        values = values[:, None] if values.ndim == 1 else values
    else:
        read = [read_numbers(column, f"{argument}[{label!r}]") for label, column in columns]
        if len({x.shape for x in read}) > 1:
            raise ValueError(f"The columns of `{argument}` differ in length. Give one per time.")
        xp: Any = jnp if is_traced(read) else np
        values = xp.stack(read, -1) if read else np.zeros((0, 0))
    if values.ndim < 2 or not values.size:
        raise ValueError(
            f"`{argument}` has shape {values.shape}. Give it one row per time and one column per "
            "regressor."
        )
    labels = range(values.shape[-1]) if columns is None else (label for label, _ in columns)
    source = Source(name, tuple(map(str, labels)), "array" if columns is None else "frame")
    if len(set(source.labels)) < len(source.labels):
        raise ValueError(f"`{argument}` has columns of one name: {source.labels}. Rename them.")
    if not is_traced(values):
        if np.isinf(values).any():
            raise ValueError(f"`{argument}` contains infinity. Give it finite values.")
        reject_fill_values(values, argument, -2)
    return Table(values, source)


def read_bands(given: Any, name: str | None, argument: str = "band") -> Table:
    """The band of each observation (..., T), as labels of any kind. Their order is sorted."""
    if is_traced(given):
        raise TypeError(
            f"`{argument}` is traced, but its labels decide the model's sites. Let the model read "
            "it from a closure, or drop `jit_model_args`."
        )
    bands = np.atleast_1d(np.asarray(given))
    if pd.isna(bands).any():
        raise ValueError(f"`{argument}` has a missing label. Give each observation its band.")
    distinct = pd.unique(bands.ravel())
    labels = sorted(distinct, key=str if bands.dtype == object else None)
    indicators = np.stack([bands == label for label in labels], -1).astype(float)
    return Table(indicators, Source(name, tuple(map(band_label, labels)), "bands"))


def band_label(band: Any) -> str:
    """A band as text, under which 1 and 1.0 are the same."""
    if isinstance(band, bytes):
        return band.decode()
    return str(int(band)) if isinstance(band, float | np.floating) and band % 1 == 0 else str(band)


def read_new_tables(
    covariates: Any, sources: list[Source], needed: list[Source], size: int
) -> tuple[Table, ...]:
    """The argument `covariates` at `size` new times, as a table for each `needed` source."""
    if not sources:
        raise ValueError("`covariates` was given, but the process has no `Regression` or `Bands`.")
    entries = None if isinstance(covariates, pd.Series) else _columns_of(covariates)
    only_bands = all(source.form == "bands" for source in needed)
    if entries is None or (len(sources) == 1 and sources[0].form == "array" and len(entries) > 1):
        if len(needed) > 1 and not only_bands:
            raise ValueError(
                f"`covariates` must give {' and '.join(map(str, needed))}. Pass a dictionary by "
                "the terms' names, and give a `name` to each `Regression` that has none."
            )
        return tuple(_new_table(covariates, source, size) for source in needed)
    given = {str(label): entry for label, entry in entries}
    columns = [label for source in sources if source.form == "frame" for label in source.labels]
    extra = [key for key in given if key not in [*map(_key_of, sources), *columns]]
    tables = []
    for source in needed:
        key, labels = _key_of(source), source.labels if source.form == "frame" else ()
        # A term may have the name of one of its columns.
        if key in given and (key not in labels or np.ndim(given[key]) != 1):
            tables.append(_new_table(given[key], source, size))
        elif labels and all(label in given and columns.count(label) == 1 for label in labels):
            tables.append(_new_table({label: given[label] for label in labels}, source, size))
        else:
            ways = [f"the columns {list(labels)}"] * bool(labels) + [f"the key {key!r}"] * bool(key)
            raise ValueError(
                f"`covariates` has {list(given)}, and lacks {source}. Give it "
                f"{' or '.join(ways) or 'as an array, or give that term a `name`'}."
            )
    if extra:
        raise ValueError(f"`covariates` has {extra}, but no such columns were fitted. Drop them.")
    return tuple(tables)


def _key_of(source: Source) -> str | None:
    return "band" if source.name is None and source.form == "bands" else source.name


def _new_table(given: Any, source: Source, size: int) -> Table:
    read = _new_bands if source.form == "bands" else _new_regressors
    return Table(read(given, source, size), source)


def _new_regressors(given: Any, source: Source, size: int) -> Array:
    table, count = read_regressors(given, source.name, "covariates"), len(source.labels)
    values, found = table.values, table.source
    if source.form == found.form == "frame" and not isinstance(given, pd.Series):
        if set(found.labels) != set(source.labels):
            raise ValueError(
                f"`covariates` has the columns {list(found.labels)}, but {source} are "
                f"{list(source.labels)}. Give the same columns."
            )
        values = values[..., [found.labels.index(label) for label in source.labels]]
    if values.shape[-2:] != (size, count):
        raise ValueError(
            f"`covariates` has shape {values.shape}, but {source} need one row for each of "
            f"{size} times, and {count} columns."
        )
    if np.isnan(values).any():
        raise ValueError(f"`covariates` has NaN in {source}. Fill it in, or drop those times.")
    return values


def _new_bands(given: Any, source: Source, size: int) -> Array:
    table = read_bands(given, source.name, "covariates")
    if unseen := [label for label in table.source.labels if label not in source.labels]:
        raise ValueError(
            f"`covariates` has the bands {unseen}, but the fit saw only {list(source.labels)}."
        )
    if table.values.shape[-2] not in (1, size):
        raise ValueError(
            f"`covariates` has {table.values.shape[-2]} bands, but there are {size} times. Give "
            "one band for all times, or one for each."
        )
    values = table.values @ np.equal.outer(table.source.labels, source.labels)
    return np.broadcast_to(values, (*values.shape[:-2], size, len(source.labels)))


def _columns_of(given: Any) -> list[tuple[Any, Any]] | None:
    """The labels and columns of anything that has them, for pandas, polars, pyarrow and astropy."""
    if isinstance(given, Mapping | pd.DataFrame):
        return list(given.items())
    if isinstance(given, pd.Series):
        return None if given.name is None else [(given.name, given)]
    labels = getattr(given, "column_names", None) or getattr(given, "columns", None)
    labels = labels or getattr(getattr(given, "dtype", None), "names", None)
    return None if labels is None else [(label, given[label]) for label in labels]
