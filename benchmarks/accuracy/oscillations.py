"""The envelope and the phase of noisy chirps, by `Prediction` and by the Hilbert transform.

python -m benchmarks.accuracy.oscillations
"""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import signal

import numpyro_ssdgp as ssdgp

RATE, REPLICATES, NOISE = 200, 5, 0.3
T = np.arange(2 * RATE) / RATE
# The Hilbert transform rings at the ends, so a twentieth of the series at each is not scored.
SCORED = slice(20, -20)


def chirp(random, has_gaps):
    """From 5 to 25 Hz, with an envelope that varies fourfold. Four gaps of 10 points may be cut."""
    envelope = 1 + 0.6 * np.sin(np.pi * T + random.uniform(0, 2 * np.pi))
    phase = 2 * np.pi * (5 * T + 5 * T**2 + random.uniform())
    y = envelope * np.cos(phase) + random.normal(0, NOISE, len(T))
    for start in random.choice(np.arange(30, 360, 30), 4 * has_gaps, replace=False):
        y[start : start + 10] = np.nan
    return y, envelope * np.exp(1j * phase)


def draws_of(kind, y):
    logs = ssdgp.Matern(1.5, 2.0, 1.0, mean=np.log(10.0 if kind == "Oscillator" else 0.1))
    process = getattr(ssdgp, kind)(
        ssdgp.Exp(logs), dist.LogNormal(1 if kind == "Oscillator" else 3, 1), dist.LogNormal(0, 1)
    )
    prediction = ssdgp.fit(T, y, process, method="svi", progress_bar=False).predict()
    return prediction.amplitude, prediction.phase


def hilbert(y, band):
    """Gaps are filled by straight lines. A `band` keeps only the frequencies of the chirp."""
    y = pd.Series(y).interpolate().to_numpy()
    if band:
        y = signal.sosfiltfilt(signal.butter(4, [3, 30], "band", fs=RATE, output="sos"), y)
    return signal.hilbert(y)


def errors(amplitude, phase, truth):
    squares = (amplitude - np.abs(truth)) ** 2, np.angle(np.exp(1j * phase) / truth) ** 2
    return {name: x[SCORED].mean() for name, x in zip(("amplitude", "phase"), squares, strict=True)}


def main():
    rows = []
    for has_gaps in False, True:
        for seed in range(REPLICATES):
            y, truth = chirp(np.random.default_rng(seed), has_gaps)
            for kind in "Oscillator", "SHO":
                amplitude, phase = draws_of(kind, y)
                low, high = np.quantile(amplitude, [0.05, 0.95], axis=0)
                covered = ((low <= np.abs(truth)) & (np.abs(truth) <= high))[SCORED].mean()
                own = errors(amplitude.mean(0), np.median(phase, 0), truth)
                rows.append({"gaps": has_gaps, "method": kind, "covered": covered} | own)
            for name, band in [("Hilbert", False), ("Hilbert, band-passed", True)]:
                found = hilbert(y, band)
                own = errors(np.abs(found), np.angle(found), truth)
                rows.append({"gaps": has_gaps, "method": name} | own)
    table = pd.DataFrame(rows).groupby(["gaps", "method"]).mean()
    print(table.assign(amplitude=table.amplitude**0.5, phase=table.phase**0.5).round(3))


if __name__ == "__main__":
    main()
