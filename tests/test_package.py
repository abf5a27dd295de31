import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import numpyro_ssdgp as ssdgp

LAYERS = [
    "fitting",
    "applications",
    "results",
    "inference",
    "models",
    "statements",
    "likelihoods",
    "distributions",
    "filtering",
    "processes",
    "sde",
    "_numerics",
    "inputs",
]
PACKAGE = Path(ssdgp.__file__).parent


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imports():
    """By module, the package's modules that it imports, if only for types or inside a function."""
    modules = {module_name(path): path for path in PACKAGE.rglob("*.py") if path.stem != "__init__"}
    found = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import."
                found[name] |= {node.module, *(f"{node.module}.{x.name}" for x in node.names)}
    return {name: imported & modules.keys() for name, imported in found.items()}


def test_imports_point_down_the_layout():
    def layer(name):
        return LAYERS.index(name.split(".")[1])

    pairs = [(name, other) for name, imported in imports().items() for other in imported]
    assert pairs
    assert [(name, other) for name, other in pairs if layer(other) < layer(name)] == []


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(imports()).prepare()


def test_importing_changes_no_setting_and_starts_no_back_end():
    script = """
import os, jax, numpyro
before = dict(jax.config.values), dict(os.environ)
import numpyro_ssdgp
assert before == ({key: jax.config.values[key] for key in before[0]}, dict(os.environ))
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_factors_work_if_arviz_is_imported_first():
    script = """
import arviz
import numpyro.distributions
import numpyro_ssdgp
assert numpyro.infer.util.log_density(lambda: numpyro.factor("x", 2.0), (), {}, {})[0] == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_is_documented():
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    entries = re.findall(r"^::: numpyro_ssdgp\.(\w+)$", reference, re.M)
    assert sorted(entries) == sorted(ssdgp.__all__)
    first_cells = "".join(re.findall(r"^\|[^|]*\|", reference, re.M))
    assert set(ssdgp.__all__) - set(re.findall(r"`(\w+)`", first_cells)) == set()
    # A dataclass without a docstring is given its signature as one.
    texts = {name: getattr(ssdgp, name).__doc__ or f"{name}(" for name in ssdgp.__all__}
    assert [name for name, text in texts.items() if text.startswith(f"{name}(")] == []
