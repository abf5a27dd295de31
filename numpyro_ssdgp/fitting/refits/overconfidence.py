"""A check of a MAP's bands, which take the place of each jump as certain."""

import numpy as np

from numpyro_ssdgp.fitting.refits.cross_validation import every_nth
from numpyro_ssdgp.fitting.refits.refitter import Refitter
from numpyro_ssdgp.results.checks.residuals import normal_scores
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.roles import Role

# The check costs a refit, so it takes this many innovations of this size in the parents.
_SHARP, _MANY = 1.5, 12
# The share of held-out points that may lie this far off, as normal scores.
_FAR, _FAR_WITH_TAILS, _TOLERATED = 4.0, 3.2, 0.02


def has_many_jumps(posterior: Posterior, name: str) -> bool:
    """Whether the parents of an `observe` statement move sharply in many places."""
    sharp = sum(
        np.sum(np.abs(posterior.draws[site][0, 0]) > _SHARP)
        for site in posterior.roles.sites(Role.PARENT) & posterior.draws.keys()
        if site.startswith(f"{name}.")
    )
    return posterior.series[name].y is not None and bool(sharp >= _MANY)


def overconfidence(refitter: Refitter) -> list[str]:
    """A warning if a refit misses every fifth point far more often than it claims."""
    series = refitter.posterior.series[refitter.name]
    y = np.broadcast_to(np.asarray(series.y), series.shape)
    if not (held := every_nth(series, y, 5) == 2).any():
        return []
    draws = refitter.predict(held, held)
    sizes = np.abs(normal_scores(draws, y[held], False))
    far = np.sum(sizes > (_FAR_WITH_TAILS if draws.likelihood.has_heavy_tails else _FAR))
    if far < max(_TOLERATED * held.sum(), 3):
        return []
    return [
        f"The MAP's intervals for `{refitter.name}` are overconfident: of {held.sum()} held-out "
        f"points, {far} lie far outside them, by up to {sizes.max():.0f} standard deviations. A "
        "MAP estimate ignores the uncertainty about when each jump happened. For intervals, use "
        "SVI or NUTS."
    ]
