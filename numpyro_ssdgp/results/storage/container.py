"""Nested dictionaries and lists of arrays, as a netCDF file with a table of contents in JSON."""

import collections
import contextlib
import io
import json
import math
import os
import re
import shutil
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "numpyro_ssdgp.Fit"
# Raise this for any change that an earlier release would misread, and go on reading the old form.
FORMAT_VERSION = 5

_VARIABLE, _POOL = "$variable", "$pool"
_COMPLEX = "complex"
_PER_DRAW = ("draws", "statistics")
_MAX_NAME_LENGTH = 200
# A checksum brings an index of a few kB, which is too much for the many tiny variables.
_CHECKSUM_FROM_BYTES = 4096


def write(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """Put `contents` at `path`, or leave `path` as it was."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise FileExistsError(f"`path` is {target}, which is not a file. Give a file's name.")
    # HDF5 crashes the whole process when a disk fills up, so it writes only to memory.
    image = _image(contents)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            file.write(image.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `write` was given, with lists for tuples."""
    h5netcdf = _import_h5netcdf()
    with Path(path).expanduser().open("rb") as stream:
        try:
            with h5netcdf.File(stream, "r") as file:
                _check_format(path, file.attrs)
                return json.loads(file.attrs["contents"], object_hook=lambda x: _fetch(x, file))
        except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by `Fit.save` ({error}). A pickle opens "
                "with `pickle.load`."
            ) from error


def _import_h5netcdf() -> Any:
    try:
        import h5netcdf  # Slow to import, and needed only here.
        import h5py  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Saving and loading need netCDF. Run `pip install h5netcdf h5py`, and call this again."
        ) from error
    return h5netcdf


def _check_format(path: Any, attributes: Any) -> None:
    if str(attributes.get("format")) != FORMAT:
        raise ValueError(
            f"{path} was not written by `Fit.save`. An export of `to_arviz` opens with "
            "`arviz.from_netcdf`, but lacks the innovations that a Fit needs."
        )
    if attributes["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {attributes['format_version']}, but this release reads up "
            f"to version {FORMAT_VERSION}. Run `pip install --upgrade numpyro-ssdgp`."
        )


def _image(contents: dict[str, Any]) -> io.BytesIO:
    image = io.BytesIO()
    with _import_h5netcdf().File(image, "w") as file:
        file.attrs["format"], file.attrs["format_version"] = FORMAT, FORMAT_VERSION
        file.attrs["written_by"] = _versions()
        file.attrs["contents"] = json.dumps(_store(contents, (), file), allow_nan=False)
    return image


def _versions() -> str:
    versions = []
    for package in ("numpyro-ssdgp", "numpyro", "jax"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return ", ".join(versions)


def _store(node: Any, keys: tuple[str, ...], file: Any) -> Any:
    """`node` with each array moved into `file`, and a reference in its place."""
    if isinstance(node, dict):
        return {key: _store(value, (*keys, key), file) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_store(value, (*keys, str(k)), file) for k, value in enumerate(node)]
    if isinstance(node, np.generic) and node.dtype.kind != "c":
        return node.item()
    if not hasattr(node, "shape"):
        return node
    node = np.asarray(node)
    if node.dtype.kind == "c":
        # The extra axis makes a release that knows no complex numbers refuse the shape.
        return _store(np.stack([node.real, node.imag], axis=-1), keys, file) | {_COMPLEX: True}
    name = re.sub(r"[^\w.]", "_", ".".join(keys), flags=re.ASCII)[:_MAX_NAME_LENGTH]
    while name in file.variables:
        name += "_"
    dimensions = [f"axis{axis}_size{size}" for axis, size in enumerate(node.shape)]
    if keys[0] in _PER_DRAW:
        dimensions[:2] = "chain", "draw"
    for dimension, size in zip(dimensions, node.shape, strict=True):
        if dimension not in file.dimensions:
            file.dimensions[dimension] = size
    checksum = node.nbytes >= _CHECKSUM_FROM_BYTES
    file.create_variable(name, dimensions, data=_storable(node), fletcher32=checksum)
    return {_VARIABLE: name, "dtype": node.dtype.name}


def _storable(array: np.ndarray) -> np.ndarray:
    """`array` in a type that netCDF has. Dates and durations become counts of their own unit."""
    if array.dtype.kind in "iu" or array.dtype in (np.float32, np.float64):
        return array
    return array.astype({"b": np.int8, "M": np.int64, "m": np.int64}.get(array.dtype.kind, float))


def packed(node: Any) -> dict[str, Any]:
    """`node` with its many arrays joined into one for each type. Each variable is slow to write."""
    pools: dict[str, list[np.ndarray]] = {}
    ends: collections.Counter[str] = collections.Counter()

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        kind = leaf.dtype.name
        pools.setdefault(kind, []).append(leaf.ravel())
        ends[kind] += leaf.size
        return {_POOL: kind, "end": ends[kind], "shape": list(leaf.shape)}

    def visit(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: visit(value) for key, value in node.items()}
        return list(map(visit, node)) if isinstance(node, list | tuple) else place(node)

    return {"tree": visit(node), "pools": {k: np.concatenate(x) for k, x in pools.items()}}


def unpacked(saved: dict[str, Any]) -> Any:
    """The inverse of `packed`."""

    def visit(node: Any) -> Any:
        if isinstance(node, dict) and _POOL in node:
            start = node["end"] - math.prod(node["shape"])
            return saved["pools"][node[_POOL]][start : node["end"]].reshape(node["shape"])
        if isinstance(node, dict):
            return {key: visit(value) for key, value in node.items()}
        return list(map(visit, node)) if isinstance(node, list) else node

    return visit(saved["tree"])


def _fetch(node: dict[str, Any], file: Any) -> Any:
    if _VARIABLE not in node:
        return node
    array = np.asarray(file.variables[node[_VARIABLE]][...]).astype(node["dtype"], copy=False)
    return array.view(np.promote_types(array.dtype, "c8"))[..., 0] if _COMPLEX in node else array
