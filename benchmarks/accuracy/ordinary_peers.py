"""The peers of the accuracy study. Each gives the mean and standard deviation of held-out points.

They are told the periods, which `fit` has to find. The classical ones count time in points.
"""

import functools

import numpy as np
import pandas as pd
from scipy import optimize


def structural(case):
    """statsmodels' local linear trend with stochastic seasons, by maximum likelihood."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    centre, spread = np.nanmean(case.seen), np.nanstd(case.seen)
    whole = [period for period in case.periods if period == round(period)]
    waves = [{"period": period, "harmonics": 4} for period in case.periods if period not in whole]
    model = UnobservedComponents(
        (case.seen - centre) / spread,
        "local linear trend",
        seasonal=whole[0] if whole else None,
        freq_seasonal=waves or None,
        # With trigonometric seasons the exact start loses every digit.
        use_exact_diffuse=not waves,
    )
    result = model.fit(disp=False, maxiter=200)
    smoothed = result.smoother_results
    row = model.ssm["design"][0]
    variance = (
        np.einsum("i,ijt,j->t", row, smoothed.smoothed_state_cov, row).clip(0) + result.params[0]
    )
    mean = row @ smoothed.smoothed_state
    return centre + spread * mean[case.held], spread * np.sqrt(variance[case.held])


@functools.lru_cache(2)
def _forecast(kind, past, period, horizon):
    from statsforecast import models

    return getattr(models, kind)(season_length=period).forecast(np.array(past), horizon, level=[90])


def _statsforecast(case, kind):
    past = tuple(pd.Series(case.y[: np.argmax(case.held)]).interpolate())
    period = round(case.periods[0]) if case.periods else 1
    found = _forecast(kind, past, period, len(case.y) - len(past))
    held = case.held[len(past) :]
    low, high = (np.asarray(found[end])[held] for end in ("lo-90", "hi-90"))
    return np.asarray(found["mean"])[held], (high - low) / (2 * 1.6448536)


def ets(case):
    return _statsforecast(case, "AutoETS")


def theta(case):
    return _statsforecast(case, "AutoTheta")


def combined(case):
    """The average of the quantiles of AutoETS and AutoTheta, which usually beats them both."""
    return np.mean([ets(case), theta(case)], 0)


def stationary(case):
    """celerite2's Matérn-3/2 with white noise, by maximum likelihood from three starts."""
    import celerite2

    kept = ~np.isnan(case.seen)
    centre, spread = case.y[kept].mean(), case.y[kept].std()
    t, y = (case.t - case.t[0]) / np.ptp(case.t), (case.y[kept] - centre) / spread

    def fitted(logs):
        length, magnitude, noise = np.exp(logs)
        term = celerite2.terms.Matern32Term(sigma=magnitude, rho=length, eps=1e-3)
        return celerite2.GaussianProcess(term, t[kept], yerr=noise + 0 * y, quiet=True)

    runs = (
        optimize.minimize(
            lambda logs: -fitted(logs).log_likelihood(y),
            np.log([length, 1.0, 0.2]),
            method="Nelder-Mead",
            bounds=[(-10, 3), (-6, 4), (-8, 1)],
        )
        for length in (0.003, 0.03, 0.3)
    )
    best = min(runs, key=lambda run: run.fun).x
    mean, variance = fitted(best).predict(y, t[case.held], return_var=True)
    return centre + spread * mean, spread * np.sqrt(variance.clip(0) + np.exp(2 * best[2]))


PEERS = {
    "structural": structural,
    "ets": ets,
    "theta": theta,
    "combined": combined,
    "stationary": stationary,
}
FORECASTS_ONLY = ("ets", "theta", "combined")
