"""What each site of a model is for. A site declares its role, so that its name need not tell it."""

import dataclasses
import enum
from typing import Any

import numpyro
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from numpyro_ssdgp.distributions.ssdgp import Origin, origin_of
from numpyro_ssdgp.inputs.arrays import Array

# Keys in a site's `infer` dictionary. The first holds its `Role`.
ROLE = "ssdgp_role"
# The second holds the roles, by name, of the sites that `reparam` has replaced by this one.
_REPLACED = "ssdgp_replaced"


class Role(enum.Flag):
    """What a site is for. Roles combine with `|`, and `role in roles` tests for any of them."""

    UNDECLARED = enum.auto()  # data, a deterministic site, or a site of the user's own
    HYPERPARAMETER = enum.auto()  # a parameter of a statement that has a prior
    PARENT = enum.auto()  # the innovations of a parent
    SIGNAL = enum.auto()  # the innovations of a signal that is not integrated out
    OBSERVED_SIGNAL = enum.auto()  # likewise, if a `Likelihood` observes that signal
    POINTS = enum.auto()  # what an observation model gives each point, such as its weight
    PENALIZED_SIGNAL = enum.auto()  # normals that place a signal within its Gaussian posterior
    REPARAMETERIZED = enum.auto()  # what `reparam` adds in place of innovations or of states
    STATES = enum.auto()  # the states of an `SSDGP`

    # These have the shape (..., K, d), in time order, and rows that are independent a priori.
    INNOVATIONS = PARENT | SIGNAL | OBSERVED_SIGNAL | POINTS | PENALIZED_SIGNAL
    # These mean nothing to a user, so results leave them out.
    INTERNAL = INNOVATIONS | REPARAMETERIZED


@dataclasses.dataclass(frozen=True)
class Roles:
    """The table of a model's sites and their roles. It can be part of a key for compilation."""

    table: tuple[tuple[str, Role], ...] = ()

    @classmethod
    def of(cls, trace: dict[str, dict[str, Any]]) -> "Roles":
        """The roles that the sites of a trace have declared."""
        table = {name: role_of(site) for name, site in trace.items()}
        for site in trace.values():
            table |= site.get("infer", {}).get(_REPLACED, {})
        return cls(tuple(table.items()))

    def sites(self, roles: Role) -> frozenset[str]:
        """The names of the sites that have any of these `roles`."""
        return frozenset(name for name, role in self.table if role in roles)


def role_of(site: dict[str, Any]) -> Role:
    """The role of one site. A user declares the site of an `SSDGP`, so its distribution tells."""
    if found := sampled_origin(site):
        return Role.STATES if found[1] else Role.REPARAMETERIZED
    return site.get("infer", {}).get(ROLE, Role.UNDECLARED)


def sampled_origin(site: dict[str, Any]) -> tuple[Origin, bool] | None:
    """`origin_of` a latent site's distribution. One that `scan` has stacked has none."""
    if site["type"] != "sample" or site["is_observed"] or "_control_flow_done" in site:
        return None
    return origin_of(site["fn"])


def innovations_site(owner: str) -> str:
    """The name of the site that holds the innovations of `owner`."""
    return f"{owner}.innovations"


def signal_site(statement: str) -> str:
    """The name of the site of the `PENALIZED_SIGNAL` of an `observe` statement."""
    return innovations_site(f"{statement}.signal")


def declare(name: str, role: Role, prior: Distribution, infer: Any = None) -> Array:
    """`numpyro.sample`, for a site that keeps its `role` under NumPyro's handlers."""
    with _KeepRole(name, Role.REPARAMETERIZED if role in Role.INNOVATIONS else role):
        return numpyro.sample(name, prior, infer={ROLE: role, **(infer or {})})


class _KeepRole(Messenger):
    """Restores the role of the site `name`, and gives a role to the sites `derived` from it.

    `replay` swaps a site's `infer` dictionary for the guide's. `reparam` deletes it, after it has
    declared new sites that are named after the old one. Any other site that it declares, such as
    the one that `NeuTraReparam` shares among all, gets no role.
    """

    def __init__(self, name: str, derived: Role) -> None:
        super().__init__()
        self.name, self.derived = name, derived
        self.pending: list[Role | None] = []
        self.replaced: dict[str, Role] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        is_ours = self.name in (msg.get("name") or "")
        role = msg.setdefault("infer", {}).setdefault(ROLE, self.derived) if is_ours else None
        self.pending.append(role)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        # A trace has copied the message by now, but it shares the dictionary `infer`.
        if (role := self.pending.pop()) and "infer" in msg:
            msg["infer"].update({ROLE: role, _REPLACED: self.replaced})
        elif role:
            self.replaced[msg["name"]] = role
