import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp._numerics.blas import one_blas_thread


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if 2 not in threads():
            pytest.skip("this BLAS cannot be given two threads")
        yield


def test_the_limit_lasts_until_the_last_user_leaves():
    before, first, second = threads(), one_blas_thread(), one_blas_thread()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() == {1}
    assert threads() == before


def test_a_fit_runs_on_one_thread_and_gives_the_others_back():
    before, seen = threads(), []

    def model():
        seen.append(threads())
        ssdgp.observe("y", ssdgp.Matern(0.5, 1.0, 1.0), np.arange(3.0), 0.1, obs=np.ones(3))

    ssdgp.find_map(model, progress_bar=False)
    assert seen[-1] == {1}
    assert threads() == before
