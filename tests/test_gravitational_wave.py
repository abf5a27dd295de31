"""The gravitational-wave example reads GWOSC's text files and the CSV alike."""

import importlib
from pathlib import Path

import numpy as np


def test_text_files_and_csv_give_the_same_series(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    read_strain = importlib.import_module("gravitational_wave").read_strain
    observed, waveform, csv = (tmp_path / name for name in ("H.txt", "waveform.txt", "H.csv"))
    observed.write_text("# time (seconds)  strain * 1.e21\n2.5e-01 2.0e-02\n2.6e-01 -1.0e-02\n")
    # The waveform has times of its own.
    waveform.write_text("# time (seconds)  strain * 1.e21\n2.4e-01 0.0e+00\n2.8e-01 4.0e-01\n")
    csv.write_text("t,y,nr\n0.25,0.02,0.1\n0.26,-0.01,0.2\n")

    expected = [[0.25, 0.26], [0.02, -0.01], [0.1, 0.2]]
    np.testing.assert_allclose(read_strain(observed, waveform), expected)
    np.testing.assert_allclose(read_strain(csv), expected)
    assert read_strain(observed)[2] is None
