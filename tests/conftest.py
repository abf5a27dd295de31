import gc
import os
import re
from pathlib import Path
from unittest import mock

import jax
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp._numerics.compiled import mapping_limit

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile(
    "quick",
    max_examples=15,
    deadline=None,
    derandomize=True,
    database=None,
    # The fixtures are settings, which hold for all of a test's examples.
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")
# These check how input and results are passed around, that the manual's code runs, or code that is
# meant for other devices. LLVM's optimisations do not matter to them, so they go without.
UNOPTIMIZED = re.compile(
    r"tests/(inputs|results/(own_runs|export|storage))/"
    r"|test_(associative|handlers|own_arrays|plotting|sharding\w*|waiting|workers)\.py"
    r"|test_(docstrings|examples)\.py"
    r"|[\[-]scans[\]-]"
)


def pytest_configure(config):
    # On tiny matrices, the BLAS threads of parallel workers only get in each other's way.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The default tests spend their time compiling tiny problems. The rest compile as for a user.
    if config.getoption("markexpr").startswith("not slow"):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {flags}".strip()
    # ArviZ 0.23 writes a file on its first import of a day, and fails if two workers do so at once.
    import arviz  # noqa: F401


def pytest_collection_modifyitems(config, items):
    """Applies the marker `scans_for`."""

    def is_wanted(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return parameters.get("schedule") != "scans" or all(
            parameters[name] in values
            for marker in item.iter_markers("scans_for")
            for name, values in marker.kwargs.items()
            if name in parameters
        )

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


def pytest_collection_finish():
    # Tracing makes millions of objects, and the collector would keep searching JAX's caches.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


def pytest_runtest_setup(item):
    is_unoptimized = bool(UNOPTIMIZED.search(item.nodeid))
    jax.config.update("jax_disable_most_optimizations", is_unoptimized)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(is_unoptimized)  # for subprocesses
    if any(map(item.get_closest_marker, ("slow", "study", "example"))):
        # Sooner than `fit` would, which must not drop programs while a test counts compilations.
        with mock.patch.object(mapping_limit, "_USABLE_SHARE", 0.6):
            mapping_limit.make_room_to_compile()


@pytest.fixture(params=["loops", pytest.param("scans", marks=pytest.mark.slow)])
def schedule(request):
    """Runs a test as on a CPU, and as on a GPU."""
    with ssdgp.parallel_in_time(request.param == "scans"):
        yield


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data_dir():
    default = Path(__file__).parents[2] / "shared" / "data"
    path = Path(os.environ.get("SSDGP_DATA", default))
    if not path.is_dir():
        pytest.skip(
            "the real series are not part of the repository; set SSDGP_DATA to their folder"
        )
    return path
