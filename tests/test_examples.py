"""Every example runs with no data file, and every Python block of the manual runs."""

import importlib
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpyro.infer import MCMC

from numpyro_ssdgp.inference.nuts.method import Sampling

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("[a-z]*.py"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]

pytestmark = [
    pytest.mark.example,
    pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning"),
]


@pytest.fixture(autouse=True)
def as_a_new_user(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")
    cache = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
    # A page may switch on the persistent cache, in a folder that the next page does not have.
    jax.config.update("jax_compilation_cache_dir", cache)
    compilation_cache.reset_cache()
    plt.close("all")


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs_without_a_file_and_names_its_data(name, tmp_path, capsys):
    importlib.import_module(name).main(["--short", "--output", "figure.png"])
    assert plt.imread(tmp_path / "figure.png").std() > 0
    assert capsys.readouterr().out.startswith("Data: ")


def test_a_full_run_reads_the_file_if_it_has_one_and_simulates_if_not(capsys):
    common, example = map(importlib.import_module, ["_common", "motorcycle"])
    parser = common.make_parser("", "figure.png")
    Path("data.csv").write_text("t,y\n1,5\n2,7\n")

    t, y = common.load(parser.parse_args(["data.csv"]), example.SOURCE, example.simulate)
    assert (t.tolist(), y.tolist()) == ([1, 2], [5, 7])
    assert capsys.readouterr().out == "Data: the file data.csv.\n"

    t, y = common.load(parser.parse_args([]), example.SOURCE, example.simulate)
    assert t.shape == y.shape == (133,)
    assert capsys.readouterr().out.startswith("Data: a simulated stand-in.")


@pytest.fixture
def short_runs(monkeypatch):
    """Every run of NUTS, by `fit` or by NumPyro's `MCMC`, takes few draws."""
    most = {"num_warmup": 100, "num_samples": 100, "num_chains": 2}

    def shortened(original):
        def initialize(self, *args, **kwargs):
            for name, count in most.items():
                kwargs[name] = min(kwargs.get(name, getattr(self, name, 1)), count)
            original(self, *args, **kwargs)

        return initialize

    for kind in Sampling, MCMC:
        monkeypatch.setattr(kind, "__init__", shortened(kind.__init__))


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), str(page), "exec"), {})
