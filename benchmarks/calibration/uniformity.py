"""The test that ranks are uniform."""

import numpy as np
from scipy import stats

# The chance that a study rejects a correct sampler, over all of its quantities together.
LEVEL = 0.01
_DEGREE = 4


def p_value(ranks, num_draws):
    """Neyman's smooth test that `ranks` are uniform on 0, ..., `num_draws`.

    Its polynomials of degree 1 and 2 respond to a posterior's bias and to its width.
    """
    powers = np.vander(np.linspace(-1, 1, num_draws + 1), _DEGREE + 1, increasing=True)
    orthonormal = np.linalg.qr(powers)[0][:, 1:] * np.sqrt(num_draws + 1)
    return stats.chi2.sf((orthonormal[ranks].sum(0) ** 2).sum() / len(ranks), _DEGREE)


def rejected(ranks, num_draws):
    """The quantities in the dictionary `ranks` that fail at `LEVEL`, after Bonferroni's rule."""
    return [name for name in ranks if p_value(ranks[name], num_draws) < LEVEL / len(ranks)]
