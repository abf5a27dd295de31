"""What `observe` and `latent` leave in a trace, for inference to find."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from numpyro.primitives import Messenger

from numpyro_ssdgp.distributions.masking import mask_of
from numpyro_ssdgp.inputs.arrays import Array, read_series
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.realization import DrawnTree

# The key of a `Statement` in the `infer` dictionary of the site that has the statement's name.
STATEMENT = "ssdgp_statement"
# The key, in the `infer` dictionary of a site of innovations, of a function for their `Chain`.
PRIOR_CHAIN = "ssdgp_prior_chain"


@dataclasses.dataclass(frozen=True, eq=False)
class Statement:
    """One run of `observe`, of `latent` or of a site that samples an `SSDGP`."""

    t: Any  # as the user gave it
    process: Process  # priors drawn, but functions of time still functions
    likelihood: ObservationModel | None  # likewise; None unless it is an `observe`
    tree: DrawnTree
    # What the tree gives its deterministic sites, by their names less the statement's.
    paths: dict[str, Array] = dataclasses.field(default_factory=dict)
    # Whether the site holds an `SSDGP`'s states. Its `paths` then have no sites of their own.
    has_states: bool = False
    # Under a `Likelihood`, the site of the moving terms' innovations, less the statement's name.
    moving_site: str | None = None

    @property
    def integrates_signal(self) -> bool:
        """Whether the Kalman filter integrates the signal out. Otherwise it is sampled."""
        return self.likelihood is not None and self.likelihood.integrates_signal


def observations_of(site: dict[str, Any]) -> Array:
    """The data (..., T) at the site of an `observe`, however given; NaN for a masked series."""
    y = read_series(site["value"], site["fn"].event_shape[0], site["name"])
    mask = mask_of(site["fn"])
    return y if mask is None else jnp.where(mask[..., None], y, jnp.nan)


class Attach(Messenger):
    """Puts a statement on a deterministic site, which `replay`, `reparam` and `do` leave alone."""

    def __init__(self, statement: Statement) -> None:
        super().__init__()
        self.statement = statement

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "deterministic":
            msg["infer"] = {STATEMENT: self.statement}
