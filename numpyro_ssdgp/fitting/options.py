"""The options of `fit`: which method takes which, their defaults, and their checks."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inference.map.estimation import MAX_STEPS, TOLERANCE, MAPSettings
from numpyro_ssdgp.inputs.arrays import read_count

_NUM_SAMPLES = 1000
_DEFAULTS: dict[str, dict[str, Any]] = {
    "nuts": {
        "num_samples": _NUM_SAMPLES,
        "num_warmup": 400,
        "num_chains": 4,
        "target_accept_prob": 0.9,
        "max_tree_depth": 10,
    },
    "svi": {"num_samples": None, "max_steps": MAX_STEPS},
    "map": {"max_steps": MAX_STEPS, "objective": "marginal", "tolerance": TOLERANCE},
}
# Scoring held-out points takes fewer draws. The warm-up is compiled in, and so it stays.
_BRIEF = {"nuts": {"num_chains": 2, "num_samples": 500}, "svi": {"num_samples": 500}}
# By default a guide gives as many draws as make this many numbers, and at least a few.
_GUIDE_VALUES = 10**8
_MIN_GUIDE_DRAWS = 50
_MAX_TREE_DEPTH = 30


class SamplingOptions(NamedTuple):
    """The checked options of "nuts"."""

    shape: tuple[int, int]  # chains, draws
    num_warmup: int
    target_accept_prob: float
    max_tree_depth: int
    seed: int = 0
    progress_bar: bool = False


class GuideOptions(NamedTuple):
    """The checked options of "svi"."""

    max_steps: int
    num_samples: int | None
    seed: int = 0
    progress_bar: bool = False

    def shape(self, values_per_draw: int) -> tuple[int, int]:
        """The chains and the draws to take from the guide."""
        fitting = _GUIDE_VALUES // max(values_per_draw, 1)
        return 1, self.num_samples or int(np.clip(fitting, _MIN_GUIDE_DRAWS, _NUM_SAMPLES))


Options = SamplingOptions | GuideOptions | MAPSettings


def read_options(method: str, seed: int, progress_bar: bool, **given: Any) -> Options:
    """The options of `method`, from those of all methods with None where one is not given."""
    if not isinstance(method, str) or method not in _DEFAULTS:
        raise ValueError(f"`method` must be 'nuts', 'svi' or 'map', not {method!r}.")
    read_count(seed, "seed", 0)
    given = {name: value for name, value in given.items() if value is not None}
    if "objective" in given and method != "map":
        raise ValueError("`objective` chooses between modes. Drop it, or set `method='map'`.")
    if unused := [name for name in given if name not in _DEFAULTS[method]]:
        warnings.warn(
            f"`method={method!r}` ignores {unused}. Its options are {list(_DEFAULTS[method])}.",
            stacklevel=3,
        )
    own = {name: given.get(name, default) for name, default in _DEFAULTS[method].items()}
    if method == "map":
        return MAPSettings.of(**own, seed=seed, progress_bar=progress_bar)
    if method == "nuts":
        return _read_sampling(**own)._replace(seed=seed, progress_bar=progress_bar)
    count = None if own["num_samples"] is None else read_count(own["num_samples"], "num_samples")
    return GuideOptions(read_count(own["max_steps"], "max_steps"), count, seed, progress_bar)


def taken_by(method: str, given: dict[str, Any]) -> dict[str, Any]:
    """Those of the `given` options that `method` reads, as plain values."""
    return {k: np.asarray(given[k]).item() for k in _DEFAULTS[method] if given[k] is not None}


def _read_sampling(
    num_samples: Any, num_warmup: Any, num_chains: Any, target_accept_prob: Any, max_tree_depth: Any
) -> SamplingOptions:
    if not 0 < target_accept_prob < 1:
        raise ValueError(
            f"`target_accept_prob` must lie between 0 and 1, not {target_accept_prob}."
        )
    if read_count(max_tree_depth, "max_tree_depth") > _MAX_TREE_DEPTH:
        raise ValueError(
            f"`max_tree_depth` is an exponent of 2 and at most {_MAX_TREE_DEPTH}, not "
            f"{max_tree_depth}. Try 12."
        )
    num_warmup = read_count(num_warmup, "num_warmup", 0)
    shape = read_count(num_chains, "num_chains"), read_count(num_samples, "num_samples")
    return SamplingOptions(shape, num_warmup, float(target_accept_prob), int(max_tree_depth))


class Setup(NamedTuple):
    """What `fit` was told, so that a refit can do the same."""

    options: dict[str, Any]  # of the method, as far as they were given
    chosen: tuple[str, ...] = ()  # which of "process" and "noise_scale" came from the data

    def changed(self, method: str, changes: dict[str, Any]) -> "Setup":
        """With the user's `changes`. Another method than this one drops the options of this one."""
        same = changes.get("method", method) == method
        kept = {k: x for k, x in self.options.items() if same or k in ("seed", "progress_bar")}
        new = {
            k: np.asarray(x).item() for k, x in changes.items() if k != "method" and x is not None
        }
        return self._replace(options=kept | new)

    def for_refit(self, method: str, changes: dict[str, Any], brief: bool) -> tuple[str, Options]:
        """The method and the options, with the user's `changes`. Other samplers become NUTS."""
        method = method if method in _DEFAULTS else "nuts"
        known = {"method", "seed", "progress_bar"}.union(*_DEFAULTS.values())
        if unknown := sorted(changes.keys() - known):
            raise TypeError(f"A refit has no options {unknown}. They are {sorted(known)}.")
        new_method, given = changes.get("method", method), self.changed(method, changes).options
        if brief and new_method in _BRIEF:
            limits = {k: x for k, x in _BRIEF[new_method].items() if k not in changes}
            given |= {k: min(given.get(k, x), x) for k, x in limits.items()}
        seed, progress_bar = given.pop("seed", 0), given.pop("progress_bar", True)
        return new_method, read_options(new_method, seed, progress_bar, **given)
