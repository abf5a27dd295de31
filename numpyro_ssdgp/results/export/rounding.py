"""Log likelihood terms that ArviZ can smooth even where the draws agree on them."""

import numpy as np

# ArviZ fits a Pareto tail to at least this many of a point's lowest terms.
LEAST_TAIL = 5


def untied(terms: np.ndarray) -> np.ndarray:
    """`terms` (draws, ...) in float64, with ties among a point's lowest ones broken.

    A point has tied terms if its density does not depend on what is sampled. Its importance weights
    are then ideal, but ArviZ 1 raises and ArviZ 0.23 reports an infinite Pareto k. Spreading the
    terms evenly over their own rounding error gives both the short tail that they should see.
    """
    count = len(terms)
    lowest = np.sort(terms, axis=0)[: LEAST_TAIL + 1]
    is_tied = (lowest[1:] == lowest[:-1]).any(0) & np.isfinite(terms)
    # In float64 the spread has to be wider, to leave room for a value for each draw.
    width = max(float(np.finfo(terms.dtype).eps), 4 * count * float(np.finfo(float).eps))
    ranks = np.random.default_rng(0).permutation(count)
    shifts = width * (ranks - ranks[0]) / count
    sizes = np.where(is_tied, np.maximum(np.abs(terms), 1), 0)
    return terms + (shifts * sizes.T).T
