"""Pool a few hundred short series through shared priors, by SVI sharded over JAX's devices.

Each series has a parent of its own. Set JAX_NUM_CPU_DEVICES=2 to shard on a CPU.
"""

import argparse
import contextlib
import functools

import _common as common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpyro.infer import MCMC, SVI, Trace_ELBO

import numpyro_ssdgp as ssdgp

T = np.arange(80.0)
# The medians of the shared values' priors, and the values that the simulation uses.
MEDIANS = {"length": 5.0, "variation": 0.5, "memory": 10.0, "magnitude": 1.0, "noise": 0.3}
TRUTH = {"length": 8.0, "variation": 0.8, "memory": 20.0, "magnitude": 1.5, "noise": 0.15}


def model(size, y=None, pooled=True):
    """Without pooling, each series learns all five values alone, from the same priors."""
    series = numpyro.plate("series", size)
    with contextlib.nullcontext() if pooled else series:
        length, variation, memory, magnitude, noise = (
            numpyro.sample(name, dist.LogNormal(np.log(median), 1))
            for name, median in MEDIANS.items()
        )
    with series:
        log_length = ssdgp.Matern(0.5, memory, variation, mean=jnp.log(length))
        signal = ssdgp.Matern(1.5, ssdgp.Exp(log_length), magnitude, warped=True)
        return ssdgp.observe("y", signal, T, jnp.asarray(noise)[..., None], obs=y)


def simulate(size):
    """Series of 20 to 80 points, padded with NaN."""
    simulator = numpyro.handlers.seed(numpyro.handlers.condition(model, TRUTH), 0)
    lengths = np.random.default_rng(0).integers(20, len(T) + 1, (size, 1))
    return np.where(np.arange(len(T)) < lengths, jax.jit(lambda: simulator(size))(), np.nan)


def fit_sharded(y, pooled, num_steps, num_samples):
    """The fit to `y`, whose number of series must be a multiple of the number of devices."""
    by_series = NamedSharding(Mesh(np.array(jax.devices()), ("series",)), PartitionSpec("series"))
    bound = functools.partial(model, len(y), pooled=pooled)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, num_steps, 0.02), b2=0.99)
    svi = SVI(bound, ssdgp.AutoGaussMarkov(bound), optimizer, Trace_ELBO())

    # `svi.run` would compile y in as a constant. As an argument, it keeps its sharding.
    @jax.jit
    def run(state, y):
        return jax.lax.scan(lambda state, _: svi.stable_update(state, y), state, length=num_steps)

    state, _ = run(svi.init(jax.random.key(0), y), jax.device_put(y, by_series))
    parameters = jax.device_get(svi.get_params(state))
    return ssdgp.Fit.from_svi(svi, parameters, y, num_samples=num_samples)


def sample_pooled(y):
    """The same posterior by NUTS, as a check on SVI."""
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=400, num_samples=600)
    mcmc.run(jax.random.key(0), len(y), y)
    numpyro.diagnostics.print_summary({name: mcmc.get_samples(True)[name] for name in TRUTH})
    print(f"{mcmc.get_extra_fields()['diverging'].sum()} divergences")
    return ssdgp.Fit.from_mcmc(mcmc, len(y), y)


def show_shared_values(axes, fit):
    for row, (name, truth) in enumerate(TRUTH.items()):
        low, middle, high = np.quantile(fit.draws[name], [0.05, 0.5, 0.95])
        print(f"{name:10} truth {truth:<5g} median {middle:<6.3g} 90% {low:.3g} to {high:.3g}")
        errors = np.array([[middle - low], [high - middle]])
        axes.errorbar(middle / truth, row, xerr=errors / truth, fmt="o", color="C0")
    axes.axvline(1, color="k", linewidth=1)
    axes.set(xlabel="shared value / truth (median, 90%)", yticks=range(5), yticklabels=list(TRUTH))
    axes.invert_yaxis()


def show_gain(axes, pooled, separate, y, held):
    scores = [np.where(held, f.predict().log_density(y), 0).sum(1) for f in (pooled, separate)]
    gains, counts = scores[0] - scores[1], held.sum(1)
    gain = gains.sum() / held.sum()
    error = np.linalg.norm(gains - gain * counts) / held.sum()  # The series are independent.
    print(
        f"Held-out log density per point, over {held.sum():,} points: "
        f"pooled {scores[0].sum() / held.sum():.3f}, separate {scores[1].sum() / held.sum():.3f}, "
        f"gain {gain:.3f} ± {error:.3f}"
    )
    axes.plot(np.isfinite(y).sum(1), gains / counts, ".", color="0.35")
    axes.axhline(0, color="k", linewidth=1)
    axes.set(xlabel="points in the series", ylabel="gain from pooling (nats per point)")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="the pooled fit alone, in few steps")
    parser.add_argument("--nuts", action="store_true", help="the pooled fit alone, by NUTS")
    parser.add_argument("--output", default="hierarchical.png", help="where to save the figure")
    options = parser.parse_args(argv)
    print("Data: simulated series.")
    size, *effort = (24, 100, 20) if options.short else (240, 2000, 200)
    y = simulate(size)
    held, training = map(np.array, zip(*map(common.hold_out, y), strict=True))
    print(f"{size} series, {np.isfinite(y).sum():,} points, {jax.device_count()} device(s)")

    figure = plt.figure(figsize=(9, 3), layout="constrained")
    pooled = sample_pooled(training) if options.nuts else fit_sharded(training, True, *effort)
    show_shared_values(figure.add_subplot(121), pooled)
    if not (options.short or options.nuts):
        show_gain(figure.add_subplot(122), pooled, fit_sharded(training, False, *effort), y, held)
    figure.savefig(options.output, dpi=80)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()
