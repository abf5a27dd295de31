"""How often the interval of an intervention's total effect covers zero when there is no effect.

python -m benchmarks.calibration.intervention [replicates]
"""

import sys
import warnings

import numpy as np

import numpyro_ssdgp as ssdgp

BEFORE, AFTER = 100, 20


def covers(seed):
    """The series follows two controls, which are random walks, and has a slow walk of its own."""
    random, t = np.random.default_rng([6, seed]), np.arange(BEFORE + AFTER)
    controls = random.normal(size=(len(t), 2)).cumsum(0)
    own = random.uniform(0, 0.3) * random.normal(size=len(t)).cumsum()
    y = 50 + controls @ [0.8, 0.4] + own + random.normal(size=len(t))
    options = {"method": "svi", "num_samples": 300, "progress_bar": False}
    fit = ssdgp.fit(t[:BEFORE], y[:BEFORE], covariates=controls[:BEFORE], **options)
    effects = y[BEFORE:] - fit.predict(t[BEFORE:], covariates=controls[BEFORE:]).replicates
    ends = (np.quantile(x, [0.05, 0.95], axis=0) for x in (effects.sum(1), effects))
    return [np.mean((low <= 0) & (high >= 0)) for low, high in ends]


def study(replicates=100):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
        total, pointwise = np.mean([covers(seed) for seed in range(replicates)], 0)
    print(
        f"{replicates} series: 90% intervals cover {total:.0%} of totals, {pointwise:.1%} of points"
    )
    return total, pointwise


if __name__ == "__main__":
    study(*map(int, sys.argv[1:]))
