"""Spectrograms of a three-band signal, whole and with 30% dropped, beside SciPy's STFT; an ECG."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import numpyro_ssdgp as ssdgp

RATE, FREQUENCIES, BANDS = 1000, np.arange(1.0, 101.0), [[10], [40, 60], [90]]
WINDOW = 200
ECG_SOURCE = (
    "For the ECG, pass --data with a CSV file that has a header and the columns t (s), y (mV): the "
    "first 60 s of scipy.datasets.electrocardiogram(), at 360 Hz. It is from record 208 of the "
    "MIT-BIH Arrhythmia Database (Moody and Mark, 2001) at PhysioNet."
)


def stft_amplitude(y):
    """The amplitudes (T, N) under a Hann window; a missing sample is interpolated."""
    index, seen = np.arange(len(y)), ~np.isnan(y)
    window = signal.windows.hann(WINDOW)
    transform = signal.ShortTimeFFT(window, 1, RATE, mfft=RATE, scale_to="magnitude")
    spectra = transform.stft(np.interp(index, index[seen], y[seen]), p0=0, p1=len(y))
    return 2 * np.abs(spectra[FREQUENCIES.astype(int)]).T


def report(name, amplitude, truth):
    """Print how often the highest peaks are the true frequencies, and the true terms' error."""
    padded = np.pad(amplitude, ((0, 0), (1, 1)))
    peaks = np.where((amplitude >= padded[:, :-2]) & (amplitude >= padded[:, 2:]), amplitude, 0)
    found = [row[np.argsort(-p)[: row.sum()]].all() for p, row in zip(peaks, truth, strict=True)]
    used = truth.any(0)
    error = np.sqrt(np.mean((amplitude - truth)[:, used] ** 2))
    print(
        f"{name:26} frequencies right at {np.mean(found):.1%} of times; amplitude RMSE "
        f"{error:.3f}; median amplitude of a sounding term {np.median(amplitude[truth]):.2f}"
    )


def show(axes, t, frequencies, image, title, **limits):
    extent = (t[0], t[-1], frequencies[0], frequencies[-1])
    axes.set(title=title, xlabel="time (s)", ylabel="frequency (Hz)")
    return axes.imshow(
        image.T, origin="lower", aspect="auto", extent=extent, interpolation="nearest", **limits
    )


def three_bands(figure, short):
    generator, t = np.random.default_rng(0), np.arange(RATE) / RATE
    truth = np.array([np.isin(FREQUENCIES, BANDS[int(3 * time)]) for time in t])
    y = (truth * np.sin(2 * np.pi * FREQUENCIES * t[:, None])).sum(1) + generator.normal(
        0, 0.1, RATE
    )
    dropped = np.where(generator.permutation(RATE) < 0.3 * RATE, np.nan, y)
    axes = figure.subplots(2, 2, sharex=True, sharey=True)
    scales = {"length_scale": 0.1, "magnitude": 0.1, "noise_scale": 0.1} if short else {}
    for row, (label, series) in zip(
        axes, {"whole": y, "30% dropped": dropped}.items(), strict=True
    ):
        result = ssdgp.spectrogram(t, series, FREQUENCIES, **scales)
        print(f"{label}: length scale {result.length_scale:.3f}, noise {result.noise_scale:.3f}")
        images = {"state space": result.amplitude, "STFT": stft_amplitude(series)}
        for panel, (method, amplitude) in zip(row, images.items(), strict=True):
            report(f"{method}, {label}", amplitude, truth)
            image = show(panel, t, FREQUENCIES, amplitude, f"{method}, {label}", vmin=0, vmax=1)
            panel.label_outer()
    figure.colorbar(image, ax=axes, label="amplitude", pad=0.01)


def electrocardiogram(figure, path, short):
    t, y = np.loadtxt(path, delimiter=",", skiprows=1, max_rows=3600 if short else None).T
    frequencies = 2.0 * np.arange(50)
    scales = {"length_scale": 0.9, "magnitude": 0.05, "noise_scale": 0.01} if short else {}
    result = ssdgp.spectrogram(t, y, frequencies, **scales)
    print(f"ECG: length scale {result.length_scale:.3f} s, noise {result.noise_scale:.4f} mV")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[1, 2])
    top.plot(t, y, linewidth=0.5)
    top.set(title="ECG, MIT-BIH record 208", ylabel="mV")
    image = show(bottom, t, frequencies, 20 * np.log10(result.amplitude), "", vmin=-50, vmax=0)
    figure.colorbar(image, ax=[top, bottom], label="amplitude (dB mV)", pad=0.01)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the ECG's CSV file")
    parser.add_argument("--short", action="store_true", help="give the scales instead of learning")
    parser.add_argument("--output", default="spectrogram.png", help="the figure's path")
    options = parser.parse_args(argv)
    print("Data: a simulated signal" + (f", and the file {options.data}." if options.data else "."))
    jax.config.update("jax_enable_x64", True)
    rows = 2 if options.data else 1
    figure = plt.figure(figsize=(9, 4.2 * rows), layout="constrained")
    parts = figure.subfigures(rows, squeeze=False)[:, 0]
    three_bands(parts[0], options.short)
    if options.data:
        electrocardiogram(parts[1], options.data, options.short)
    else:
        print(ECG_SOURCE)
    figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
