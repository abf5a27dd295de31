"""The names of the terms of a sum."""

from collections.abc import Sequence
from typing import Any

# Sites that a statement or an export may put beside those of a named term.
_RESERVED = ("noise_scale", "signal", "innovations", "coefficients", "l1")


def read_name(name: Any) -> str | None:
    """The `name` of a term."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {type(name).__name__}.")
    if name is not None and (name in ("", *_RESERVED) or name.isdigit() or {*name} & {*"./"}):
        raise ValueError(
            f"The `name` {name!r} cannot be part of a site's name. Choose one that is not empty "
            f"or a number, contains no '.' or '/', and is not one of {_RESERVED}."
        )
    return name


def check_names(terms: Sequence[Any], added: Sequence[Any] = ()) -> None:
    """Raise if the sites of the elements `terms` would clash, also once others are `added`."""
    names = [term.name for term in terms if term.name is not None]
    stems = {name.split(".")[0] for name in names}
    twice = [name for name in names if names.count(name) > 1]
    twice += sorted(stems & {term.name.split(".")[0] for term in added if term.name})
    if twice:
        raise ValueError(
            f"Two terms have the `name` {twice[0]!r}. Give each term a different name."
        )
    if taken := stems & {key for e in terms if e.name is None for key in e.parameters}:
        raise ValueError(
            f"The `name` {min(taken)!r} is also that of an unnamed term's parameter, so their "
            "sites would clash. Choose another."
        )
