import jax
import numpy as np
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp._numerics.compiled import mapping_limit


@pytest.mark.parametrize(
    ("used", "traces"), [(None, 1), (10, 1), pytest.param(90, 2, marks=pytest.mark.slow)]
)
def test_fit_drops_compiled_programs_only_when_mappings_run_short(
    used, traces, tmp_path, monkeypatch
):
    monkeypatch.setattr(mapping_limit, "_MAPPINGS", tmp_path / "maps")
    monkeypatch.setattr(mapping_limit, "_LIMIT", tmp_path / "limit")
    if used is not None:
        mapping_limit._MAPPINGS.write_text("mapping\n" * used)
        mapping_limit._LIMIT.write_text("100\n")
    seen = []
    program = jax.jit(seen.append)
    program(0.0)
    t = np.arange(5.0)
    ssdgp.fit(t, np.sin(t), ssdgp.Matern(0.5, 1.0, 1.0), noise_scale=0.1, progress_bar=False)
    program(0.0)
    assert len(seen) == traces
