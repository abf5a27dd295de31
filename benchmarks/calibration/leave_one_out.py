"""`Fit.leave_one_out` and `az.loo`, against refits that each set one point to NaN.

Every fit has the default priors as scaled to the whole series, which is what both assume. Each
point is refitted twice, to show the refits' own Monte Carlo error.

    python -m benchmarks.calibration.leave_one_out [--series smooth jumps]
"""

import argparse
import functools
import warnings

import arviz as az
import numpy as np
import pandas as pd

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.calibration.coverage import beside_jumps
from benchmarks.timing import describe_stack
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.single import build_model

SIZE = 40
_REFIT_DRAWS = 1000


def smooth():
    t = np.linspace(0, 1, SIZE)
    y = np.sin(2 * np.pi * t) + 0.2 * np.random.default_rng(0).normal(size=SIZE)
    return t, y, np.zeros(SIZE, bool)


def jumps():
    t, y, levels = signals.three_levels(0, SIZE)
    return t, y, beside_jumps(levels)


# Each gives t, y and the mask of the points beside a jump.
SERIES = {"smooth": smooth, "jumps": jumps}


def terms_of(loo):
    """ArviZ 1 renamed them."""
    return (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values


def study(name):
    """Print a summary, and return each point's Pareto k and log densities."""
    t, y, beside = SERIES[name]()
    model = build_model(FitInput.of(t, y)).model
    fit = functools.partial(
        ssdgp.fit, t, process=model.process, noise_scale=model.noise_scale, progress_bar=False
    )

    def refit(point, repeat):
        rest = np.where(np.arange(SIZE) == point, np.nan, y)
        without = fit(rest, seed=1 + 2 * point + repeat, num_chains=1, num_samples=_REFIT_DRAWS)
        return without.predict(num_samples=_REFIT_DRAWS).log_density(y)[point]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        whole = fit(y)
        loo, own = az.loo(whole.to_arviz(), pointwise=True), whole.leave_one_out()
        first, second = np.array([[refit(point, k) for point in range(SIZE)] for k in (0, 1)])
    table = pd.DataFrame(
        {
            "beside_jump": beside,
            "k": loo.pareto_k.values,
            "loo": terms_of(loo),
            "own": terms_of(own),
            "own_refits": own.pareto_k.values == 0,
            "refit": np.logaddexp(first, second) - np.log(2),
            "refit_error": abs(first - second) / 2,
        }
    )
    print(f"\n{name}: az.loo {table.loo.sum():.2f} ± {loo.se:.2f}, refits {table.refit.sum():.2f}")
    for is_beside, part in table.groupby("beside_jump"):
        place, error = "beside" if is_beside else "away from", np.linalg.norm(part.refit_error)
        print(f"  {len(part)} points {place} a jump, with k up to {part.k.max():.2f}:")
        for label, column in {"az.loo": part.loo, "leave_one_out": part.own}.items():
            difference = column - part.refit
            print(
                f"    {label} less refits {difference.sum():.2f} ± {error:.2f} in all, "
                f"at most {difference.abs().max():.2f} at one"
            )
    print(table.round(2).to_string(), flush=True)
    return table


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--series", nargs="+", choices=SERIES, default=list(SERIES))
    options = parser.parse_args(argv)
    print(describe_stack())
    for name in options.series:
        study(name)


if __name__ == "__main__":
    main()
