"""Estimate the drifts 3(x − x³) and tanh x from sampled paths, by Euler's scheme and Itô-1.5."""

import argparse
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import numpyro_ssdgp as ssdgp

# Each drift, with the sampling steps to try. The middle one is drawn.
DRIFTS = {
    "3(x − x³)": (lambda x: 3 * (x - x**3), [0.01, 0.025, 0.05, 0.1, 0.2]),
    "tanh x": (np.tanh, [0.025, 0.05, 0.2, 1.0, 2.0]),
}
PATHS, SAMPLES, FINE_STEP = 100, 51, 0.001


def sample_paths(drift, step, repeats, generator):
    """Data sets (repeats, PATHS, SAMPLES) of dX = drift(X) dt + dW."""
    states = [0.5 * generator.normal(size=(repeats, PATHS))]
    for _ in range(SAMPLES - 1):
        x = states[-1]
        for noise in generator.normal(size=(round(step / FINE_STEP), *x.shape)):
            x = x + drift(x) * FINE_STEP + FINE_STEP**0.5 * noise
        states.append(x)
    return np.stack(states, -1)


def score(drift, step, paths, method, scales):
    """An estimate, and its RMSE and 95% coverage at the percentiles 1 to 99 of the states."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssdgp.ConvergenceWarning)
        estimate = ssdgp.estimate_drift(step * np.arange(SAMPLES), paths, method=method, **scales)
    x = np.percentile(estimate.states, np.arange(1, 100))
    curve = estimate.predict(x)
    low, high = curve.interval(0.95)
    error = np.sqrt(np.mean((curve.mean - drift(x)) ** 2))
    coverage = np.mean((low < drift(x)) & (drift(x) < high))
    unsettled = any(warning.category is ssdgp.ConvergenceWarning for warning in caught)
    return estimate, (error, coverage, estimate.dispersion, unsettled)


def draw(axes, estimate, method, color):
    x = np.linspace(*np.percentile(estimate.states, [0.1, 99.9]), 200)
    curve = estimate.predict(x)
    axes.plot(x, curve.mean, color=color, label=method)
    axes.fill_between(x, *curve.interval(0.95), color=color, alpha=0.25, lw=0)
    return x


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="one small run, with given scales")
    parser.add_argument("--output", default="drift_estimation.png", help="the figure's path")
    options = parser.parse_args(argv)
    print("Data: simulated paths.")
    jax.config.update("jax_enable_x64", True)
    methods, repeats = (["euler"], 1) if options.short else (["euler", "ito15"], 10)
    scales = {"length_scale": 2, "magnitude": 3, "dispersion": 1} if options.short else {}
    generator = np.random.default_rng(0)

    figure, axes = plt.subplots(2, 2, figsize=(9, 5.5), height_ratios=[3, 2], layout="constrained")
    print("drift       step  method   RMSE  coverage  dispersion  unsettled")
    for (top, bottom), (name, (drift, steps)) in zip(axes.T, DRIFTS.items(), strict=True):
        shown, errors = steps[2], {method: [] for method in methods}
        steps = [shown] if options.short else steps
        for step in steps:
            data_sets = sample_paths(drift, step, repeats, generator)
            for index, method in enumerate(methods):
                results = [score(drift, step, paths, method, scales) for paths in data_sets]
                error, coverage, dispersion, unsettled = np.mean([r[1] for r in results], 0)
                errors[method].append(error)
                print(
                    f"{name:10}{step:6}  {method:6}{error:7.3f}{coverage:10.2f}"
                    f"{dispersion:12.3f}{unsettled:11.0%}"
                )
                if step == shown:
                    x = draw(top, results[0][0], method, f"C{index}")
        top.plot(x, drift(x), "k--", linewidth=1, label="truth")
        top.set(title=f"{name}, step {shown}", xlabel="state", ylabel="drift, 95% interval")
        for values in errors.values():
            bottom.semilogx(steps, values, "o-")
        bottom.set(xlabel="step", ylabel="RMSE", ylim=(0, None))
    axes[0, 0].legend()
    figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
