"""CI runs every test but the studies that are listed here."""

import ast
import itertools
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {path: path.read_text("utf-8") for path in ROOT.glob("tests/**/*.py")}
TIERS = ["slow", "example", "study"]
# Each behaviour that one of these examines needs a smaller check of its numbers in another tier.
STUDIES = {
    "test_any_model_has_the_posterior_of_numpyro_s_kernel",
    "test_arviz_alone_matches_refits_only_away_from_jumps",
    "test_intervals_cover",
    "test_it_agrees_with_numpyro_s_kernel_under_the_manual_s_one_line",
    "test_leave_one_out_matches_refits",
    "test_many_updates_and_then_a_jump_agree_with_fresh_fits",
    "test_noise_seldom_gets_a_season",
    "test_ranks_are_uniform",
    "test_ranks_expose_a_wrong_simulator",
    "test_spikes_and_ties_do_no_harm",
    "test_the_summary_of_a_learnt_model_flags_faults_and_spares_the_truth",
}


def test_ci_selects_whatever_is_not_a_study():
    options = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["pytest"]
    default = re.search("-m '(.*?)'", options["ini_options"]["addopts"])[1]
    commands = re.findall(r'^ *"\$venv/bin/pytest"(.*)', (ROOT / ".ci/run").read_text(), re.M)
    selections = [(re.findall('-m "(.*?)"', command) or [default])[0] for command in commands]
    for marks in itertools.product([False, True], repeat=len(TIERS)):
        marked = dict(zip(TIERS, marks, strict=True))
        assert any(eval(x, {}, marked) for x in selections) != marked["study"], marked


def test_the_studies_are_the_listed_ones():
    marked = {
        getattr(statement, "name", f"line {statement.lineno} of {path.name}")
        for path, source in SOURCES.items()
        for statement in ast.parse(source).body
        if path.name != "test_tiers.py" and "mark.study" in ast.unparse(statement)
    }
    assert marked == STUDIES


def test_every_test_is_in_a_file_that_pytest_collects():
    with_tests = [path for path, source in SOURCES.items() if re.search("^def test_", source, re.M)]
    assert [path for path in with_tests if not path.name.startswith("test_")] == []
