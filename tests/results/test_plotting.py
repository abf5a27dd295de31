import matplotlib.pyplot as plt
import numpy as np
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from numpyro_ssdgp.results.posterior import Posterior

T = np.linspace(0, 1, 5)


def model():
    terms = [Matern(0.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0, mean) for mean in (0.0, 3.0)]
    ssdgp.observe("y", terms[0] + terms[1], T, 0.5, np.sin(3 * T))


@pytest.mark.parametrize(
    ("component", "with_noise", "labels", "num_lines"),
    [
        (None, True, ["y", "0\nlength_scale", "1\nlength_scale"], 2),
        (1, False, ["y.1", "1\nlength_scale"], 1),
    ],
)
def test_the_plot_draws_what_predict_gives(component, with_noise, labels, num_lines):
    draws = {f"y.{k}.length_scale.innovations": np.ones((1, 1, 5, 1)) for k in range(2)}
    fit = ssdgp.Fit(Posterior(model, draws, (1, 1)), "given", {})
    figure = fit.plot(T, component=component, probability=0.8, with_noise=with_noise)
    top, prediction = figure.axes[0], fit.predict(T, component=component)
    assert ([axes.get_ylabel() for axes in figure.axes], len(top.lines)) == (labels, num_lines)
    np.testing.assert_allclose(top.lines[-1].get_ydata(), prediction.mean)
    band = np.unique(top.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.unique(prediction.interval(0.8, with_noise=with_noise)))
    plt.close(figure)
