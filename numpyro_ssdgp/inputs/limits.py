"""The largest problems that are accepted. `docs/inputs.md` lists them for users."""

TREE_DEPTH = 20
TREE_ELEMENTS = 128
HORIZON = 1_000_000
# Of a tree, of an SDE and of one observation. Matrix algebra is unrolled over it.
STATE_SIZE = 256
# Each harmonic has two states. The default level, its parent and a trend have up to six together.
HARMONICS = (STATE_SIZE - 6) // 2
# Without offsets, bands take no room in the state, but each is a column of a dense table.
BANDS = 1000
# The stationary covariance of a user's kind solves a system of d² equations.
LYAPUNOV_SIZE = 64
# Each order multiplies the size of the program by about four.
TME_ORDER = 5
# Each order also multiplies the number of directional derivatives by w.
TME_DERIVATIVES = 100_000_000
SUBSTEPS = 1_000_000
GAUSS_HERMITE_ORDER = 100
GAUSS_HERMITE_POINTS = 100_000
STORED_NUMBERS = 500_000_000
BACKWARD_PAIRS = 10**12
DENSE_DGP_TIMES = 4000
COVARIANCE_TIMES = 20_000
COVARIANCE_SUBSTEPS = 20_000_000
FREQUENCIES = 1000
SPECTRAL_CELLS = 200_000_000
DRAWN_NUMBERS = 10**10
# Of all terms together, with each field counted once for each of its stations or inducing points.
FIELD_STATE_SIZE = 2000
# A joint draw of a field factors the correlation of the places that are no station.
DRAWN_PLACES = 5000


def check(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a `count` past its `limit`. `what` names the argument, and `remedy` a cheaper way."""
    if count > limit:
        raise ValueError(f"{what} is {count:,}, but the limit is {limit:,}. {remedy}")
