import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam, TransformReparam

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.models.replay import inspect_trace
from numpyro_ssdgp.statements.roles import Role, Roles
from tests.bound import given_fit

T = np.arange(6.0)
PARENT, LEVEL = "y.mean.innovations", "y.mean.mean"
DECLARED = {
    LEVEL: Role.HYPERPARAMETER,
    PARENT: Role.PARENT,
    "y.noise_df.innovations": Role.POINTS,
}


def model():
    parent = ssdgp.Matern(0.5, 2.0, 1.0, mean=dist.Normal())
    numpyro.sample("my.innovations", dist.Normal())
    ssdgp.observe("y", ssdgp.Matern(0.5, 1.0, 1.0, mean=parent), T, 0.1, np.sin(T), noise_df=4)


def declared(model):
    table = inspect_trace(model, Roles.of, own_paths=False).table
    return {name: role for name, role in table if role is not Role.UNDECLARED}


def test_a_role_does_not_follow_from_a_name_and_survives_scope():
    assert declared(model) == DECLARED
    assert declared(handlers.scope(model, "a")) == {f"a/{n}": x for n, x in DECLARED.items()}


def test_roles_survive_replay_and_scan():
    guide = {PARENT: {"type": "sample", "is_observed": False, "infer": {}, "value": T[:, None]}}
    assert declared(handlers.replay(model, guide)) == DECLARED
    assert declared(lambda: scan(lambda *_: (model(), None), None, None, length=2)) == DECLARED


def test_reparam_passes_roles_on_and_the_replaced_sites_keep_theirs():
    config = {PARENT: LocScaleReparam(), LEVEL: LocScaleReparam(0)}
    expected = DECLARED | {
        f"{PARENT}_centered": Role.REPARAMETERIZED,
        f"{PARENT}_decentered": Role.REPARAMETERIZED,
        f"{LEVEL}_decentered": Role.HYPERPARAMETER,
    }
    scoped = handlers.scope(handlers.reparam(model, config), "a")
    assert declared(scoped) == {f"a/{name}": role for name, role in expected.items()}


@pytest.mark.parametrize(
    ("config", "expected"),
    [({}, {"x": Role.STATES}), ({"x": TransformReparam()}, {"x_base": Role.REPARAMETERIZED})],
)
def test_the_site_of_an_ssdgp_has_a_role(config, expected):
    def prior():
        numpyro.sample("x", ssdgp.SSDGP(ssdgp.Matern(0.5, 1.0, 1.0), T))

    assert declared(handlers.reparam(prior, config)) == expected


def test_a_term_named_like_innovations_keeps_its_hyperparameters(tmp_path):
    def named():
        term = ssdgp.Matern(0.5, 1.0, dist.LogNormal(), name="innovations2")
        ssdgp.observe("y", term, T, 0.1, np.sin(T), noise_df=4)

    site, weights = "y.innovations2.magnitude", "y.noise_df.innovations"
    draws = {site: np.full((1, 1), 0.75), weights: np.zeros((1, 1, 6, 1))}
    fit = given_fit(named, draws, (1, 1), "map")
    fit.save(tmp_path / "fit.nc")
    for one in (fit, ssdgp.Fit.load(tmp_path / "fit.nc", named)):
        assert list(one.summary().table.index) == [site]
        exported = one.to_arviz().posterior
        assert exported[site].item() == 0.75
        assert weights not in exported
