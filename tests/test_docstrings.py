"""The examples in the public docstrings run, and print what they show."""

import doctest
import functools
import inspect
import re
from pathlib import Path

import pytest

import numpyro_ssdgp as ssdgp

ENTRY_POINTS = {
    "fit",
    "observe",
    "latent",
    "SSDGP",
    "Matern",
    "NUTS",
    "AutoGaussMarkov",
    "find_map",
    "Fit.predict",
    "Fit.predictive",
}


def public_examples():
    listed = Path(__file__).with_name("public_interface.txt").read_text("utf-8")
    for name in re.findall(r"^[\w.]+", listed, re.M):
        # A result's field may exist only on its instances.
        thing = functools.reduce(lambda x, part: getattr(x, part, None), name.split("."), ssdgp)
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(thing) or "", {}, name, None, 0)
        if test.examples:
            yield name, test


EXAMPLES = dict(public_examples())


def test_the_main_entry_points_have_examples():
    assert ENTRY_POINTS - EXAMPLES.keys() == set()


@pytest.mark.example
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_prints_what_it_shows(name):
    assert doctest.DocTestRunner(verbose=False).run(EXAMPLES[name]).failed == 0
