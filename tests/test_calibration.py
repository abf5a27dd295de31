"""The studies of docs/background/calibration.md. `pytest -m study -s` prints their tables too."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.calibration import coverage, leave_one_out, ranks, uniformity

pytestmark = pytest.mark.usefixtures("float32")


@pytest.mark.parametrize(
    ("bias", "width", "least", "most"),
    [(0, 1, 0, 0.025), (0.3, 1, 0.9, 1), (0, 0.75, 0.9, 1), (0, 1.35, 0.9, 1)],
)
def test_the_uniformity_test_has_its_level_and_power(bias, width, least, most):
    truth = np.random.default_rng(0).normal(size=(1000, 300))
    drawn = np.random.default_rng(1).binomial(49, stats.norm.cdf(truth, bias, width))
    alarms = [bool(uniformity.rejected({"x": one}, 49)) for one in drawn]
    assert least <= np.mean(alarms) <= most


def test_points_that_err_together_count_once():
    covered = np.arange(30) % 3 > 0
    table = pd.DataFrame({"covered": covered.repeat(7), "cluster": np.arange(30).repeat(7)})
    assert coverage.summarize(table).error == pytest.approx(stats.sem(covered))


@pytest.mark.study
@pytest.mark.parametrize("name", ranks.CORRECT)
def test_ranks_are_uniform(name):
    assert not uniformity.rejected(ranks.study(name), ranks.NUM_DRAWS)


@pytest.mark.study
@pytest.mark.parametrize("name", ranks.FAULTY)
def test_ranks_expose_a_wrong_simulator(name):
    assert uniformity.rejected(ranks.study(name), ranks.NUM_DRAWS)


@pytest.mark.study
@pytest.mark.parametrize("method", ["nuts", "svi"])
@pytest.mark.parametrize("name", coverage.SERIES)
def test_intervals_cover(name, method, request):
    built_in = name in (*coverage.REPLICATES, "membrane")
    summary = coverage.study(
        name, method, None if built_in else request.getfixturevalue("data_dir")
    )
    overall = summary.xs("all", level="group")
    excess = (overall.coverage - overall.index.get_level_values("probability")) / overall.error
    # Where the model is wrong, only a 90% interval that is too narrow counts as a failure.
    assert excess.xs(0.9, level="probability").min() > -3
    if name in ("prior", "stationary"):
        assert excess.abs().max() < 3


loo_table = functools.cache(leave_one_out.study)


@pytest.mark.study
@pytest.mark.parametrize("name", leave_one_out.SERIES)
def test_leave_one_out_matches_refits(name):
    table = loo_table(name)
    assert (table.own - table.refit).abs().max() < 0.3
    assert abs((table.own - table.refit).sum()) < 0.5
    assert table.own_refits[table.beside_jump].all()


@pytest.mark.study
def test_arviz_alone_matches_refits_only_away_from_jumps():
    table = loo_table("jumps")
    errors = table.loo - table.refit
    assert errors[~table.beside_jump].abs().max() < 0.3 < errors[table.beside_jump].mean()
