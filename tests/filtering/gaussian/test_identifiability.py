import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, JointSDE, Matern
from tests.kinds import RandomWalk, Spring

T = np.linspace(0, 1, 20)


def parent():
    return Exp(Matern(0.5, 1.0, 0.5))


def problem(process):
    sde = JointSDE(process)
    return sde, T, sde.initial(T), lambda x, t: dist.Normal(sde.signal(x, t), 0.1)


def test_the_smoother_warns_and_does_leave_the_parent_at_its_prior():
    arguments = problem(Matern(0.5, 0.3, parent()))
    with pytest.warns(UserWarning, match=r"`process.magnitude`.*marginal_particle_smoother"):
        estimate = ssdgp.gaussian_smoother(
            *arguments, 9 * np.sin(9 * T), discretization=ssdgp.LCD()
        )
    np.testing.assert_allclose(estimate.mean[:, 1], 0, atol=1e-9)
    np.testing.assert_allclose(estimate.std[:, 1], 0.5)


def test_a_users_kind_is_judged_by_its_drift():
    with pytest.warns(UserWarning, match=r"parent of `process.1.diffusion`, because"):
        ssdgp.FilteredSDE(*problem(Spring(parent(), 1.0, 1.0) + RandomWalk(parent())))


def test_parents_that_can_be_learnt_draw_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ssdgp.FilteredSDE(*problem(Matern(1.5, parent(), 1.0, mean=parent())))
        ssdgp.FilteredSDE(*problem(Matern(0.5, 1.0, parent(), warped=True)))
