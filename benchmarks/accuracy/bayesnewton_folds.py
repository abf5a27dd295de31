"""BayesNewton on its published folds of the coal-mining disasters and the motorcycle data.

The models, starting values, step sizes and 500 iterations are those of `experiments/coal/coal.py`
and `experiments/motorcycle/motorcycle.py` in AaltoML/BayesNewton. The score is BayesNewton's own
negative log predictive density (NLPD) of a test point, averaged over the fold. Rows of fold -1 are
neither trained on nor tested. The seconds include compilation, which each fold repeats.

BayesNewton needs an old JAX, so this script runs in an environment of its own, with Python 3.10:

    pip install bayesnewton==1.3.4 jax==0.4.13 jaxlib==0.4.13 objax==1.7.0 numpy==1.26.4 \\
        scipy==1.11.4 numba==0.60.0 matplotlib==3.10.9
    python benchmarks/accuracy/bayesnewton_folds.py --data FOLDER
        [--series coal motorcycle] [--method variational] [--power 0.5]
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import bayesnewton
import numpy as np
import objax
from bayesnewton import kernels, likelihoods

FOLDS = 10
ITERATIONS = 500


class Setup(NamedTuple):
    """A series with an untrained model of it, and the step sizes that train the model."""

    t: np.ndarray
    y: np.ndarray
    folds: np.ndarray
    kernel: kernels.Kernel
    likelihood: likelihoods.Likelihood
    adam_step: float
    newton_step: float


def _columns(file):
    table = np.genfromtxt(file, delimiter=",", names=True)
    return table["t"], table["y"], table["fold"]


def coal(folder):
    """Poisson counts whose log rate a year is a Matérn-5/2 of mean zero."""
    t, y, folds = _columns(folder / "coal_333_folds.csv")
    kernel = kernels.Matern52(variance=1.0, lengthscale=4.0)
    return Setup(t, y, folds, kernel, likelihoods.Poisson(binsize=np.ptp(t) / len(t)), 0.2, 0.5)


def motorcycle(folder):
    """One Matérn-3/2 for the mean, and the softplus of another for the noise's standard deviation.

    Time and values are standardised over all 133 rows, and the NLPD is in those units.
    """
    t, y, folds = _columns(folder / "mcycle_folds.csv")
    t, y = ((column - column.mean()) / column.std() for column in (t, y))
    parts = [kernels.Matern32(variance=3.0, lengthscale=1.0) for _ in range(2)]
    noise = likelihoods.HeteroscedasticNoise()
    return Setup(t, y, folds, kernels.Independent(parts), noise, 0.025, 0.05)


SETUPS = {"coal": coal, "motorcycle": motorcycle}


def trained(setup, fold, method):
    """The model of the other folds, by alternate updates of its posterior and its kernel."""
    seen = (setup.folds >= 0) & (setup.folds != fold)
    model = method(setup.kernel, setup.likelihood, setup.t[seen, None], setup.y[seen, None])
    adam = objax.optimizer.Adam(model.vars())
    gradient = objax.Grad(model.energy, model.vars())

    def update():
        model.inference(lr=setup.newton_step)
        adam(setup.adam_step, gradient())

    step = objax.Jit(update, model.vars() + adam.vars())
    for _ in range(ITERATIONS):
        step()
    return model


def nlpd(setup, fold, method):
    held = setup.folds == fold
    model = trained(setup, fold, method)
    return float(model.negative_log_predictive_density(setup.t[held, None], setup.y[held, None]))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--series", nargs="+", choices=SETUPS, default=list(SETUPS))
    parser.add_argument("--method", choices=("variational", "ep"), default="variational")
    parser.add_argument("--power", type=float, default=0.5, help="of expectation propagation")
    options = parser.parse_args()
    method = bayesnewton.models.MarkovVariationalGP
    if options.method == "ep":
        method = partial(bayesnewton.models.MarkovExpectationPropagationGP, power=options.power)
    for name in options.series:
        scores, seconds = [], []
        for fold in range(FOLDS):
            start = time.perf_counter()
            # Training changes the kernel in place, so each fold starts from a new one.
            scores.append(nlpd(SETUPS[name](options.data), fold, method))
            seconds.append(time.perf_counter() - start)
            print(f"{name}, fold {fold}: NLPD {scores[-1]:.4f}, {seconds[-1]:.1f} s", flush=True)
        error = np.std(scores, ddof=1) / FOLDS**0.5
        print(f"{name}: NLPD {np.mean(scores):.4f} ± {error:.4f} (s.e.), {sum(seconds):.0f} s")


if __name__ == "__main__":
    main()
