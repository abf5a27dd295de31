"""What a run of NUTS learnt, from which a refit on similar data can go on."""

from typing import Any, NamedTuple

import numpy as np
from numpyro.infer.hmc_util import build_adaptation_schedule

from numpyro_ssdgp.inference.nuts.sampler import NUTSState, Settings
from numpyro_ssdgp.inference.potential import Coordinates


class Tuning(NamedTuple):
    """A chain's coordinates, with the step size and the masses that its warm-up found in them."""

    settings: Settings
    coordinates: Coordinates
    adaptation: Any  # NumPyro's `HMCAdaptState`, without its key

    @classmethod
    def of(cls, state: NUTSState) -> "Tuning":
        """That of a chain after its warm-up."""
        settings, coordinates, *_ = state.frame
        return cls(settings, coordinates, state.adapt_state._replace(rng_key=None))

    def suits(self, settings: Settings) -> bool:
        """Whether a run with these `settings` has the same sites, precision and warm-up."""
        same_precision = self.coordinates.loc.dtype == settings.layout.origin().priors.dtype
        return self.settings == settings and same_precision

    def resumed(self, state: NUTSState) -> NUTSState:
        """A new chain that skips its warm-up as far as the last window of the masses.

        That window is the longest, so the masses that it finds are as good as a fresh run's.
        """
        windows = build_adaptation_schedule(self.settings.num_warmup)
        if len(windows) < 3:
            return state
        index = np.asarray(len(windows) - 2, self.adaptation.window_idx.dtype)
        adaptation = self.adaptation._replace(window_idx=index, rng_key=state.adapt_state.rng_key)
        return state._replace(
            i=np.asarray(windows[-2].start, state.i.dtype), adapt_state=adaptation
        )
