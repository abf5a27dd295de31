"""Effective samples per second of `fit`'s default model, beside a dense GP and an HSGP.

All run NumPyro's NUTS in float64 on the membrane series, with the same priors, start and target
acceptance, in two chains side by side. The effective sample size (ESS) is the smallest over the
priors and the parent's path. One rate counts the draws' time alone; the other adds the warm-up, and
`fit`'s pilot run of SVI. Neither counts compilation.

A dense run would take hours. It has the posterior and the coordinates of the plain non-centred run,
so its rate is derived: that run's ESS per leapfrog step, over the measured time of a dense step.

    python -m benchmarks.speed.alternatives [--draws 500] [--bases 64 256] [--centred] [--hold-out]
"""

import argparse
import functools
import time

import arviz as az
import jax
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import special

from benchmarks import signals
from benchmarks.speed import alternatives_models as models
from benchmarks.speed.alternatives_chains import run_chains, seconds_per_step
from benchmarks.speed.alternatives_models import INNOVATIONS, PATH, PRIORS
from benchmarks.timing import describe_stack
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Position
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import run_svi

NUM_CHAINS = 2
# As in `fit`.
PILOT_STEPS = 4000
START_SPREAD = 0.5
# Below this ESS, or above this R-hat, the ESS itself is not to be trusted.
MIN_ESS = 100
MAX_R_HAT = 1.05
HELD_OUT_DRAWS = 100


def energy_of(model):
    return functools.partial(potential_energy, model, (), {})


def quantities(model, run, values_at=None):
    """The draws of the priors and of the parent's path, each (chain, draw, ...)."""

    def at(position):
        values = position if values_at is None else values_at(position)
        sites = constrain_fn(model, (), {}, values, return_deterministic=True)
        return {name: sites[name] for name in [*PRIORS, PATH]}

    return jax.device_get(jax.lax.map(lambda chain: jax.lax.map(at, chain), run.positions))


def scatter(shapes):
    """Each chain's offset from the start, as arrays of `shapes`."""
    generators = map(np.random.default_rng, range(NUM_CHAINS))
    return [[START_SPREAD * g.normal(size=shape) for shape in shapes] for g in generators]


def starts_of(start, site, shape, unit=1.0):
    """Points around the stationary fit, in NumPyro's coordinates, with the parent's in `site`."""
    return [
        start.unconstrained(priors) | {site: unit * parent}
        for priors, parent in scatter([len(PRIORS), shape])
    ]


def run_preconditioned(start, lengths):
    """`fit`'s sampler: the run, and its draws."""
    run_svi(start, 1, 0)
    begin = time.perf_counter()
    potential = run_svi(start, PILOT_STEPS, 0).potential
    pilot_seconds = time.perf_counter() - begin
    starts = [Position(*offsets) for offsets in scatter([x.shape for x in start.layout.origin()])]
    run = run_chains(potential.__call__, starts, *lengths)

    def values_at(position):
        return potential.sites(position).points

    run = run._replace(setup_seconds=run.setup_seconds + pilot_seconds)
    return run, quantities(start.model, run, values_at)


def run_hsgp(problem, start, size, centred, lengths):
    """The run, and its draws."""
    model = models.hsgp(problem, size, centred)
    unit = 1.0
    if centred:
        scales = (
            np.exp(start.unconstrained(start.layout.origin().priors)[name]) for name in PRIORS[:2]
        )
        unit = models.coefficient_scales(problem, size, *scales)
    run = run_chains(energy_of(model), starts_of(start, "beta", size, unit), *lengths)
    return run, quantities(model, run)


def assert_same_density(model, other, points):
    """Check the log density and its gradient."""
    functions = [jax.jit(jax.value_and_grad(energy_of(m))) for m in (model, other)]
    for point in points:
        expected, actual = (ravel_pytree(function(point))[0] for function in functions)
        np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-6, equal_nan=False)


def report_mixing(label, run, draws):
    """Print a run's figures. Return its ESS per second, without and with the set-up."""
    dimensions = ("chain", "draw", "time")
    posterior = xr.Dataset({name: (dimensions[: x.ndim], x) for name, x in draws.items()})
    size, worst = min((float(x.min()), name) for name, x in az.ess(posterior).data_vars.items())
    r_hat = max(float(x.max()) for x in az.rhat(posterior).data_vars.values())
    rates = size / np.array([run.draw_seconds, run.draw_seconds + run.setup_seconds])
    doubt = "" if size >= MIN_ESS and r_hat <= MAX_R_HAT else " (NOT TO BE TRUSTED: raise --draws)"
    print(
        f"{label}\n"
        f"    ESS {size:.0f} at {worst}, R-hat {r_hat:.2f}{doubt}\n"
        f"    {run.steps.mean():.0f} steps per draw, {run.diverging.sum()} divergences, "
        f"{run.setup_seconds:.1f} s of set-up, {run.draw_seconds:.1f} s of draws\n"
        f"    ESS per second: {rates[0]:.3g}, or {rates[1]:.3g} with the set-up"
    )
    return rates


def report_posterior(problem, y, draws, reference):
    """Print the posterior means, and how far they lie from those of the `reference` draws."""

    def shift(name):
        own, other = (x[name] if name.endswith("mean") else np.log(x[name]) for x in pair)
        return (own.mean((0, 1)) - other.mean((0, 1))) / other.std((0, 1))

    pair = draws, reference
    print("    means:", ", ".join(f"{name} {draws[name].mean():.3g}" for name in PRIORS))
    if draws is not reference:
        shifts = ", ".join(f"{shift(name):+.1f}" for name in PRIORS)
        print(
            f"    shift from fit's, in its standard deviations (log scale): {shifts}; "
            f"the path, root mean square {np.sqrt(np.mean(shift(PATH) ** 2)):.2f}"
        )
    if np.isnan(problem.y).any():
        flat = {name: np.concatenate(x) for name, x in draws.items()}
        index = np.random.default_rng(0).permutation(len(flat[PATH]))[:HELD_OUT_DRAWS]
        terms = jax.lax.map(
            functools.partial(models.held_out_log_density, problem, y),
            {name: x[index] for name, x in flat.items()},
        )
        score = special.logsumexp(terms, axis=0).mean() - np.log(len(index))
        print(f"    held-out log density per point: {score:.3f}")


def parse(argv):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--warmup", type=int, default=400, help="per chain")
    parser.add_argument("--draws", type=int, default=500, help="per chain")
    parser.add_argument("--bases", type=int, nargs="*", default=[64, 256], help="the HSGP's sizes")
    parser.add_argument("--centred", action="store_true", help="also run each HSGP centred")
    parser.add_argument("--dense-seconds", type=float, default=60, help="0 skips the dense GP")
    parser.add_argument("--hold-out", action="store_true", help="hide and score every fifth point")
    return parser.parse_args(argv)


def main(argv=None):
    options = parse(argv)
    jax.config.update("jax_enable_x64", True)
    print(describe_stack())
    t, y = signals.recording("membrane")
    training = signals.hold_out(y)[0] if options.hold_out else y
    model = build_model(FitInput.of(t, training)).model
    problem = models.Problem.of(model, t, training)
    start = stationary_start(untilted(Potential.of(model)))
    lengths = options.warmup, options.draws

    run, reference = run_preconditioned(start, lengths)
    own = report_mixing("fit", run, reference)
    report_posterior(problem, y, reference, reference)

    def compare(label, run, draws):
        rates = report_mixing(label, run, draws)
        print("    fit has {:.1f}× that, or {:.1f}× with the set-up".format(*own / rates))
        report_posterior(problem, y, draws, reference)
        return rates

    if options.dense_seconds:
        starts, dense = starts_of(start, INNOVATIONS, (len(t), 1)), models.dense(problem)
        run = run_chains(energy_of(model), starts, *lengths)
        plain = compare("the same model, plain non-centred", run, quantities(model, run))
        assert_same_density(model, dense, [*starts, *(state.z for state in run.last_states)])
        seconds = seconds_per_step(energy_of(dense), run.last_states, options.dense_seconds)
        rate = plain[0] * run.draw_seconds / (run.steps.sum() * seconds)
        print(
            f"dense GP, derived from the plain run's ESS per step, and no surer than that ESS\n"
            f"    {seconds * 1e3:.0f} ms per step, ESS per second: {rate:.3g}\n"
            f"    fit has {own[0] / rate:,.0f}× that, or {own[1] / rate:,.0f}× with its own set-up "
            f"alone; the plain run has {plain[0] / rate:,.0f}×"
        )
    for size in options.bases:
        for form in ["non-centred", "centred"] if options.centred else ["non-centred"]:
            results = run_hsgp(problem, start, size, form == "centred", lengths)
            compare(f"HSGP and tinygp, {size} basis functions, {form}", *results)


if __name__ == "__main__":
    main()
