import numpy as np
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.nuts.pilot import without_weak_tilts
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.svi.autoguide import bind

T = np.arange(20.0)
MODEL = bind(ssdgp.latent, "f", ssdgp.Matern(0.5, 4.0, 1.0), T)


@pytest.mark.parametrize(("stiffness", "kept"), [(1.4, False), (3.0, True)])
def test_a_tilt_stays_only_if_it_halves_some_direction(stiffness, kept):
    largest = np.linalg.eigvalsh(np.exp(-np.abs(T[:, None] - T) / 4))[-1]
    potential = untilted(Potential.of(MODEL))
    scale = np.full(20, np.sqrt(largest / (stiffness**2 - 1)))
    tilts = {site: tilt._replace(scale=scale) for site, tilt in potential.coordinates.tilts.items()}
    after = without_weak_tilts(potential.moved(tilts=tilts))
    assert np.isfinite(after.coordinates.tilts["f.innovations"].scale).all() == kept
