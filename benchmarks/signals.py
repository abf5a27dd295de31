"""The series that the studies share: the thesis's test signals, and real recordings."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import cbook

# The file of each real series, and the rows that the studies use.
RECORDINGS = {
    "vessel": ("ais_speed_from_positions.csv", slice(None)),
    "walk": ("accel_foot_walk.csv", slice(5000, 8000)),
    "ecg": ("ecg_mitbih208.csv", slice(1500)),
    "motorcycle": ("mcycle.csv", slice(None)),
}


def _with_noise(t, truth, variance, seed):
    return t, truth + np.random.default_rng(seed).normal(0, variance**0.5, len(t)), truth


def rectangle(seed):
    """Times, noisy values and the truth: six levels on 101 points."""
    index = np.arange(101)
    levels = np.array([0, 1, 0, 0.6, 0, 0.4])[np.minimum(index * 6 // 100, 5)]
    return _with_noise(index / 100, levels, 0.002, seed)


def three_levels(seed, size=100):
    """Times, noisy values and the truth: the rectangle of the L1 study."""
    index = np.arange(size)
    return _with_noise((index + 1) / size, np.array([0, 1, 0.5])[index * 3 // size], 0.002, seed)


def sinusoid(seed):
    """Times, noisy values and the truth: a composite sinusoid on 2,000 points."""
    t = np.arange(1, 2001) / 2000
    truth = np.sin(7 * np.pi * t * np.cos(2 * np.pi * t**2)) ** 2 / (np.cos(5 * np.pi * t) + 2)
    return _with_noise(t, truth, 0.01, seed)


def stationary(seed):
    """Times, noisy values and the truth: a Matérn-3/2 draw at 500 irregular times."""
    random = np.random.default_rng([1, seed])
    t = np.sort(random.uniform(0, 1, 500))
    distance = 3**0.5 * np.abs(np.subtract.outer(t, t)) / 0.04
    covariance = (1 + distance) * np.exp(-distance) + 1e-10 * np.eye(len(t))
    return _with_noise(t, np.linalg.cholesky(covariance) @ random.normal(size=len(t)), 0.04, seed)


def irregular_cycle(seed):
    """Times and values: peaks of changing height on 300 points, about 13 points apart."""
    random, t = np.random.default_rng(seed), np.arange(300.0)
    phase = np.cumsum(np.pi / 13 * random.normal(1, 0.25, len(t)))
    return t, random.normal(80 * (1 + 0.5 * np.sin(t / 17)) * np.abs(np.sin(phase)) ** 3, 4)


def recording(name, folder=None):
    """Times and values of "membrane", which matplotlib ships, or of a file in `folder`."""
    if name == "membrane":
        with cbook.get_sample_data("membrane.dat") as file:
            return np.arange(800.0, 1800.0), np.frombuffer(file.read(), "<f4")[800:1800].astype(
                float
            )
    file, rows = RECORDINGS[name]
    table = pd.read_csv(Path(folder) / file)[rows]
    return table.t.to_numpy(float), table.y.to_numpy(float)


def hold_out(y):
    """`y` with every fifth point missing, and the mask of those points."""
    held = np.arange(len(y)) % 5 == 2
    return np.where(held, np.nan, y), held
