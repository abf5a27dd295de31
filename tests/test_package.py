import ast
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
    "distributions",
    "filtering",
    "processes",
    "sde",
    "_numerics",
    "inputs",
]
PACKAGE = Path(ssdgp.__file__).parent


def test_imports_point_down_the_layout():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            parts = node.module.split(".") if isinstance(node, ast.ImportFrom) else [None]
            if parts[0] == "numpyro_ssdgp" and LAYERS.index(parts[1]) < own:
                upward.append((path.name, node.module))
    assert not upward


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
