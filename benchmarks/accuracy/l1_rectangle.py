"""L1-regularised MAP on the three-level rectangle: its accuracy, and state-space against batch.

The first study uses the defaults of `fit`, with the strength that `score_l1` prefers on a separate
noise draw. The second gives one fixed process to both forms, with the signal integrated out.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro

import numpyro_ssdgp as ssdgp
from benchmarks.signals import three_levels

STRENGTHS = [0.03, 0.1, 0.3, 1.0, 3.0]
TUNING_SEED = 100
NOISE_SCALE = 0.002**0.5


def accuracy():
    t, y, truth = three_levels(TUNING_SEED)
    scores = ssdgp.score_l1(t, y, candidates=STRENGTHS, num_folds=5, progress_bar=False)
    strength = STRENGTHS[np.argmax(scores)]
    print("scores", dict(zip(STRENGTHS, scores.round(3).tolist(), strict=True)))
    print("jumps follow the points", np.flatnonzero(np.diff(truth)))
    for l1 in STRENGTHS:
        fits = [
            ssdgp.fit(t, three_levels(seed)[1], method="map", l1=l1, progress_bar=False)
            for seed in range(5)
        ]
        errors = [np.sqrt(np.mean((fit.predict().mean - truth) ** 2)) for fit in fits]
        supports = [np.flatnonzero(fit.sparse["y.length_scale"]).tolist() for fit in fits]
        shown = [support if len(support) < 12 else len(support) for support in supports]
        label = f"{l1}{' (chosen)' * (l1 == strength)}"
        print(label, f"RMSE {np.mean(errors):.4f}", f"nonzero {shown}", sep=" | ", flush=True)


def parent(t):
    return ssdgp.Matern(0.5, 1 / len(t), 3.0, mean=3.0)


def signal(length_scale):
    return ssdgp.Matern(0.5, length_scale, 0.4, mean=0.5)


def state_space(t, y):
    with ssdgp.penalize({"y.length_scale": ssdgp.L1(1.0)}):
        ssdgp.observe("y", signal(ssdgp.Exp(parent(t))), t, NOISE_SCALE, y)


def batch(t, y):
    # This covariance decorrelates across a step in ℓ, not across a spike. Of the strengths 3, 30
    # and 300, this one had the lowest RMSE on the separate draw.
    log_length = numpyro.sample("parent", ssdgp.DenseDGP(parent(t), t))[:, 0]
    with ssdgp.penalize({"y.length_scale": ssdgp.L1(30.0, "differences")}):
        numpyro.deterministic("y.length_scale", log_length)
    marginal = ssdgp.DenseDGP(signal(ssdgp.Known(jnp.exp(log_length))), t, NOISE_SCALE)
    numpyro.sample("y", marginal, obs=y[:, None])


def signal_mean(model, estimate, t, y):
    if model is state_space:
        return ssdgp.Fit.from_map(estimate, model, t, y).predict().mean
    process = signal(ssdgp.Known(np.exp(estimate.values["parent"][:, 0])))
    covariance = ssdgp.DenseDGP(process, t).conditional_covariance(y[:, None])
    return 0.5 + covariance @ np.linalg.solve(covariance + NOISE_SCALE**2 * np.eye(len(t)), y - 0.5)


def side_by_side(sizes, output):
    figure, axes = plt.subplots(2, 2, figsize=(8, 4), sharex=True, layout="tight")
    print("form | points | CPU seconds | steps | converged | RMSE | nonzero")
    for model, (top, bottom) in zip((state_space, batch), axes.T, strict=True):
        for size in sizes[model]:
            (t, y, truth), start = three_levels(0, size), time.process_time()
            estimate = ssdgp.find_map(model, t, y, progress_bar=False)
            seconds, mean = time.process_time() - start, signal_mean(model, estimate, t, y)
            sparse, report = estimate.sparse["y.length_scale"], estimate.convergence
            cells = model.__name__, size, f"{seconds:.1f}", report.steps, report.converged
            error = f"{np.sqrt(np.mean((mean - truth) ** 2)):.4f}"
            print(*cells, error, np.count_nonzero(sparse), sep=" | ", flush=True)
            if size == sizes[model][0]:
                top.plot(t, y, ".", color="0.5", markersize=3)
                top.plot(t, mean)
                top.set_title(model.__name__.replace("_", "-"))
                bottom.plot(t[: len(sparse)], sparse, color="C1")
                bottom.set_xlabel("time")
    axes[0, 0].set_ylabel("signal")
    axes[1, 0].set_ylabel("log ℓ less its mean")
    axes[1, 1].set_ylabel("differences of log ℓ")
    if output:
        figure.savefig(output, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", nargs="+", default=["accuracy", "forms"])
    parser.add_argument("--state-space-sizes", type=int, nargs="+", default=[100, 10_000])
    parser.add_argument("--batch-sizes", type=int, nargs="+", default=[100, 400])
    parser.add_argument("--output", help="where to save the figure of the two forms")
    options = parser.parse_args(argv)
    if "accuracy" in options.studies:
        accuracy()
    if "forms" in options.studies:
        with jax.enable_x64(True):
            sizes = {state_space: options.state_space_sizes, batch: options.batch_sizes}
            side_by_side(sizes, options.output)


if __name__ == "__main__":
    main()
