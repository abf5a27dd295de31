"""Process kinds written as a user would write them."""

from pathlib import Path
from typing import ClassVar

import jax.numpy as jnp
from numpyro.distributions import constraints

import numpyro_ssdgp as ssdgp


class Spring(ssdgp.Element):
    """A damped spring. At a damping ratio of 1 it is a Matérn-3/2 of length scale √3 / rate."""

    rate: object
    damping: object
    magnitude: object
    arg_constraints: ClassVar = dict.fromkeys(
        ["rate", "damping", "magnitude"], constraints.positive
    )

    def drift_matrix(self):
        return jnp.array([[0.0, 1.0], [-(self.rate**2), -2 * self.damping * self.rate]])

    def dispersion_matrix(self):
        return jnp.array([[0.0], [2 * self.magnitude * jnp.sqrt(self.damping * self.rate**3)]])


class RandomWalk(ssdgp.Element):
    diffusion: object

    def drift_matrix(self):
        return jnp.zeros((1, 1))

    def dispersion_matrix(self):
        return jnp.full((1, 1), self.diffusion)

    def initial_covariance(self):
        return jnp.ones((1, 1))


def _from_the_manual(name):
    page = (Path(__file__).parents[1] / "docs" / "how_to" / "new_kind.md").read_text("utf-8")
    defined = {"__name__": __name__}
    exec(page.split("```python\n")[1].split("```")[0], defined)
    return defined[name]


CARMA21 = _from_the_manual("CARMA21")
