"""The parents that a Gaussian filter cannot learn.

A parent that enters only its child's dispersion is uncorrelated with that child. A Gaussian filter
learns through correlations alone, so its gain for that parent vanishes.
"""

import warnings

from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.joint.instant import is_warped
from numpyro_ssdgp.processes.joint.sde import JointSDE
from numpyro_ssdgp.processes.parameters import parent_of
from numpyro_ssdgp.sde.equation import SDE


def warn_if_unidentifiable(sde: SDE) -> None:
    """Warn if `sde` is that of a tree in which a parent drives only a dispersion."""
    if not isinstance(sde, JointSDE):
        return
    sites = [
        f"`{site}.{key}`"
        for site, element in sde.process.walk("process")
        for key, value in element.parameters.items()
        if parent_of(value) is not None and _only_disperses(element, key)
    ]
    if sites:
        warnings.warn(
            f"A Gaussian filter cannot learn the parent of {' or '.join(sites)}, because it "
            "controls only the size of the SDE's noise. Unless `observation` depends on that "
            "parent directly, its estimate stays at the prior. `marginal_particle_smoother`, "
            "`particle_smoother`, `fit` and `observe` can learn it.",
            stacklevel=2,
        )


def _only_disperses(element: Element, key: str) -> bool:
    """Whether the parameter reaches neither the value nor A."""
    if key == "mean" or is_warped(element):
        return False
    return not any(element._depends_on(key, name) for name in ("drift_matrix", "observation_row"))
