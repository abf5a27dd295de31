import numpy as np

from numpyro_ssdgp.results.storage.fingerprint import difference


def test_a_gap_in_a_regressor_is_no_difference():
    def fingerprint(noise):
        signal = np.array([[1.0, np.nan]])
        fields = {"mean": signal, "std": signal, "noise_scale": np.array([[0.1, noise]])}
        return {"precision": "float32", "signals": {"y": fields}, "log_densities": {}}

    assert difference(fingerprint(0.1), fingerprint(0.1)) is None
    assert difference(fingerprint(0.1), fingerprint(0.2)) == "the noise_scale of `y`"
