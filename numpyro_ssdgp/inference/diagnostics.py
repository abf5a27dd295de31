"""Reports on a run of inference, and plain warnings about it."""

import dataclasses
import warnings

import numpy as np
from numpyro.diagnostics import split_gelman_rubin

_MAX_R_HAT = 1.05
_MIN_DRAWS_FOR_R_HAT = 4
_CHUNK_VALUES = 2**22


class ConvergenceWarning(UserWarning):
    """Inference finished, but its result may not be trustworthy. The message gives a remedy."""


@dataclasses.dataclass(frozen=True, eq=False)
class Convergence:
    """How an optimisation by SVI or MAP ended.

    Attributes:
        converged: Whether the optimiser met its stopping rule.
        steps: How many times the optimiser evaluated the model.
        message: The outcome in words, with a remedy if the optimiser did not converge.
        history: Arrays that trace the optimisation. SVI records "elbo" at each step. MAP records
            "objective" and "gradient" at each round. With L1 penalties, it also records ADMM's
            "primal_residual", "dual_residual" and "rho", each of shape (rounds, penalties).
    """

    converged: bool
    steps: int
    message: str
    history: dict[str, np.ndarray] = dataclasses.field(repr=False)


NOTHING_TO_FIT = Convergence(True, 0, "Every hyperparameter is fixed, so the fit is exact.", {})


def warn_unless_converged(convergence: Convergence) -> None:
    """Pass a failure's message on to the caller's caller."""
    if not convergence.converged:
        warnings.warn(convergence.message, ConvergenceWarning, stacklevel=3)


def warn_about_sampling(draws: dict[str, np.ndarray], statistics: dict[str, np.ndarray]) -> None:
    """Warn the caller's caller of `sampling_problems`."""
    for problem in sampling_problems(draws, statistics):
        warnings.warn(problem, ConvergenceWarning, stacklevel=3)


def sampling_problems(draws: dict[str, np.ndarray], statistics: dict[str, np.ndarray]) -> list[str]:
    """Divergences and chains that disagree, in words. Arrays lead with (chain, draw)."""
    problems = [
        f"{diverging.sum()} of {diverging.size} draws diverged, so the posterior may be "
        "biased (a few in a thousand seldom matter). Raise `target_accept_prob` toward 1, "
        "or narrow the priors of the parents' magnitudes."
        for name, diverging in statistics.items()
        if name.endswith("diverging") and diverging.any()
    ]
    r_hats = {
        name: _worst_r_hat(values)
        for name, values in draws.items()
        # A discrete site that never changes may well be certain.
        if values.size and values.shape[1] >= _MIN_DRAWS_FOR_R_HAT and values.dtype.kind == "f"
    }
    worst = max(r_hats, key=r_hats.__getitem__, default=None)
    if worst is not None and r_hats[worst] > _MAX_R_HAT:
        problems.append(
            f"The chains have not mixed: R-hat of `{worst}` is {r_hats[worst]:.3f}, above "
            f"{_MAX_R_HAT}. Raise `num_warmup` and `num_samples`. If the model has parents, "
            "fewer `knots` may help."
        )
    return problems


def _worst_r_hat(values: np.ndarray) -> float:
    """The largest R-hat of a site, found without copying all of a long path's draws."""
    columns = values.reshape(*values.shape[:2], -1)
    parts = np.array_split(columns, min(1 + values.size // _CHUNK_VALUES, columns.shape[-1]), -1)
    with np.errstate(all="ignore"):
        r_hats = np.concatenate([split_gelman_rubin(_standardized(part)) for part in parts])
    # A chain that never moved has no R-hat, which is as bad as it gets.
    return float(np.nan_to_num(r_hats, nan=np.inf).max())


def _standardized(values: np.ndarray) -> np.ndarray:
    """`values` near unit size, since their squares may lie outside float32's range."""
    return values / np.maximum(np.abs(values).max(), np.finfo(values.dtype).tiny)
