"""A signal that was integrated out, brought back as a function of standard normals."""

from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman import smoother as kalman_smoother
from numpyro_ssdgp.filtering.kalman.process_likelihood import linear_model
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.paths import ElementPath
from numpyro_ssdgp.processes.realization import Realization


def signal_paths(
    realization: Realization, steps: Array, y: Array, normals: Array
) -> dict[str, ElementPath]:
    """The signal's elements by site, given the parents and the sorted observations `y` (T,).

    Zero `normals` (T, d) give the posterior mean, and standard normal ones a posterior draw.
    """
    model, unit = linear_model(realization.signal, steps, realization.noise_scale, y)
    filtered = kalman_filter.filtered_moments(model)
    states = unit * kalman_smoother.posterior_states(model.transitions, filtered, normals)
    paths = {}
    for site, element in realization.signal.named_elements(""):
        paths[site] = ElementPath(element, states[:, : element.state_dim])
        states = states[:, element.state_dim :]
    return paths
