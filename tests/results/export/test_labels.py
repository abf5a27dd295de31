import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Matern
from numpyro_ssdgp.models.replay import inspect_trace, is_latent
from numpyro_ssdgp.results.export.sample_stats import sample_stats
from tests.bound import given_fit

T, Y = np.array([0.5, 1.0, 3.0]), np.arange(9.0).reshape(3, 3)


def export(model):
    shapes = inspect_trace(
        model, lambda trace: {n: s["value"].shape for n, s in trace.items() if is_latent(s)}
    )
    draws = {name: np.full((1, 2, *shape), 0.5) for name, shape in shapes.items()}
    return given_fit(model, draws, (1, 2)).to_arviz()


def axes(group):
    return {name: values.dims[2:] for name, values in group.data_vars.items()}


def test_plates_name_their_axes_even_at_the_size_of_time(tmp_path):
    def model():
        with numpyro.plate("series", 3):
            f = ssdgp.latent("f", Matern(0.5, 1.0, dist.HalfNormal(1)), T)
            numpyro.deterministic("rate", jnp.exp(f))
            numpyro.deterministic("peak", f.max(-1))
            ssdgp.observe("y", Matern(0.5, 1.0, 1.0), T, 0.1, np.where(Y == 5, np.nan, Y))
        with numpyro.plate("time", 3), numpyro.plate("draw", 2):
            numpyro.sample("w", dist.Normal())

    data = export(model)
    assert axes(data.posterior) == {
        **dict.fromkeys(["f.magnitude", "peak"], ("series",)),
        **dict.fromkeys(["f", "rate", "y.signal"], ("series", "time")),
        "w": ("draw_", "time"),
    }
    np.testing.assert_array_equal(data.posterior["time"], T)
    data.to_netcdf(str(tmp_path / "fit.nc"))
    y = az.from_netcdf(tmp_path / "fit.nc").observed_data["y"]
    np.testing.assert_array_equal(y["y_observation"], y)
    np.testing.assert_array_equal(Y[y["y_series"], np.searchsorted(T, y["y_time"])], y)


@pytest.mark.slow
def test_no_site_is_lost_to_the_name_of_an_axis_and_a_batch_is_not_time():
    def model():
        for name in ("time", "chain", "a/b", "a.b"):
            numpyro.sample(name, dist.Normal())
        ssdgp.observe("y", Matern(0.5, 1.0, dist.HalfNormal(np.ones(3))), T, 0.1, Y)

    assert axes(export(model).posterior) == {
        **dict.fromkeys(["time", "chain_", "a.b", "a.b_"], ()),
        "y.magnitude": ("y.magnitude_dim_0",),
        "y.signal": ("y.signal_dim_0", "y.time"),
    }


def test_a_likelihood_without_sample_has_terms_but_no_replicates():
    class Absolute(dist.Distribution):
        support = dist.constraints.real

        def log_prob(self, value):
            return -jnp.abs(value)

    def model():
        f = ssdgp.latent("f", Matern(0.5, 1.0, 1.0), T)
        with numpyro.plate("point", 3):
            numpyro.sample("y", Absolute(), obs=Y[1])
        numpyro.sample("z", dist.Normal(f), obs=Y[0])

    data = export(model)
    np.testing.assert_array_equal(data.log_likelihood["y"][0, 0], -Y[1])
    assert axes(data.posterior_predictive) == {"z": ("time",)}


def test_statistics_of_inner_kernels_get_the_names_that_arviz_reads():
    first, second = np.array([[True, False, False]]), np.array([[False, True, False]])
    found = sample_stats(
        {
            "block_states.0.diverging": first,
            "block_states.1.hmc_state.diverging": second,
            "block_states.0.num_steps": np.array([[1, 3, 4]]),
            "block_states.0.energy": Y[:1],
            "block_states.1.energy": Y[1:2],
        }
    )
    np.testing.assert_array_equal(found["diverging"], first | second)
    np.testing.assert_array_equal(found["tree_depth"], [[1, 2, 3]])
    assert "energy" not in found
    assert "block_states.1.energy" in found
