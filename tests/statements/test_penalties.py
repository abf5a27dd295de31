import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS
from scipy import integrate, stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import L1, Exp, Matern

T = np.array([0.0, 2.0, 1.0, 3.5])


def deep():
    grandparent = Matern(0.5, 1.0, 0.5, mean=-1.0)
    return ssdgp.latent("f", Matern(0.5, Exp(Matern(0.5, 1.0, Exp(grandparent))), 1.0, 2.0), T)


@pytest.mark.parametrize("inside", [True, False])
def test_factors_at_any_depth_under_scope_and_plate(inside):
    prefix = "" if inside else "a/"
    penalties = {f"{prefix}f": L1(2.0, "differences"), f"{prefix}f.length_scale.magnitude": L1(3.0)}
    penalize = ssdgp.penalize(penalties)

    def model():
        with handlers.scope(prefix="a"), numpyro.plate("series", 3):
            (penalize(deep) if inside else deep)()

    def values_and_factors(key):
        sites = handlers.trace(handlers.seed(model if inside else penalize(model), key)).get_trace()
        return {
            name: site["fn"].log_prob(site["value"]) if name.endswith(".l1") else site["value"]
            for name, site in sites.items()
        }

    trace = jax.jit(values_and_factors)(jax.random.key(0))
    changes = np.diff(trace["a/f"][:, np.argsort(T)])
    np.testing.assert_allclose(trace["a/f.l1"], -2 * np.abs(changes).sum(-1))
    centred = np.log(trace["a/f.length_scale.magnitude"]) + 1
    np.testing.assert_allclose(trace["a/f.length_scale.magnitude.l1"], -3 * np.abs(centred).sum(-1))


@pytest.mark.slow
def test_nuts_samples_the_penalised_posterior_of_an_observed_signal():
    @ssdgp.penalize({"y": L1(2.0)})
    def model():
        ssdgp.observe("y", Matern(0.5, 1.0, 1.0), [0.0], 0.5, np.array([1.0]))

    mcmc = MCMC(NUTS(model), num_warmup=300, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    prediction = ssdgp.Fit.from_mcmc(mcmc).predict(num_samples=4000)
    f = np.linspace(-5, 5, 4001)
    density = stats.norm.pdf(f) * stats.norm.pdf(1.0, f, 0.5) * np.exp(-2 * np.abs(f))
    mean, square = (
        integrate.trapezoid(f**k * density) / integrate.trapezoid(density) for k in (1, 2)
    )
    np.testing.assert_allclose(prediction.mean, mean, atol=0.04)
    np.testing.assert_allclose(prediction.std, np.sqrt(square - mean**2), atol=0.04)


@pytest.mark.parametrize(
    ("penalties", "message"),
    [
        (lambda: {"x": L1(-1.0)}, "`strength`"),
        (lambda: {"x": L1(np.ones(3))}, "`strength` for `x`"),
        (lambda: {"x": L1(1.0, "slopes")}, "`operator`"),
        (lambda: {"x": L1(1.0, np.ones(4))}, "`operator`"),
        (lambda: {"x": L1(1.0, np.eye(3))}, "3 columns"),
        (lambda: {"x": 1.0}, "`penalties`"),
        (lambda: {"z": L1(1.0)}, r"No site `z`.*\['x'\]"),
    ],
)
def test_mistakes_are_named(penalties, message):
    def model():
        with ssdgp.penalize(penalties()):
            numpyro.sample("x", dist.Normal(np.zeros(4)), obs=T)

    with pytest.raises((TypeError, ValueError), match=message):
        model()


def test_a_sum_is_penalised_by_its_terms():
    process = ssdgp.Matern(0.5, 1.0, 1.0) + ssdgp.Matern(0.5, 2.0, 1.0)
    with pytest.raises(ValueError, match=r"is a sum.*`y\.0`"), ssdgp.penalize({"y": L1(1.0)}):
        ssdgp.observe("y", process, T, 0.1, obs=T)
