"""What NUTS, SVI and the MAP have in common, as `fit` and every refit run them."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp._numerics.compiled.mapping_limit import make_room_to_compile
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import read_count
from numpyro_ssdgp.models.bound import BoundModel, Program, Values

NUM_SAMPLES = 1000
MAX_STEPS = 20_000


class Run(NamedTuple):
    """What a method found. See the attributes of `Fit`."""

    draws: Values
    shape: tuple[int, int]
    statistics: Values
    convergence: Convergence | None = None
    sparse: Values | None = None
    tuning: Any = None  # what the method learnt that would speed up a refit


@dataclasses.dataclass(kw_only=True)
class Method(abc.ABC):
    """A method of inference. Its fields are the options of `fit`, and it checks them."""

    seed: int = 0
    progress_bar: bool = True
    # The most that these options need to be, for a refit that only scores held-out points.
    BRIEF: ClassVar[dict[str, int]] = {}

    def __post_init__(self) -> None:
        self.seed = read_count(self.seed, "seed", 0)

    def run(self, bound: BoundModel, first: Values | None = None, tuning: Any = None) -> Run:
        """Fit the `bound` model.

        `first` is as in `stationary_start`. `tuning` is that of a run on similar data.
        """
        make_room_to_compile()
        program = bound.program()
        with outside_traces(), one_blas_thread():
            found = self.run_program(program, first, tuning)
        return found._replace(draws=program.to_series(found.draws))

    @abc.abstractmethod
    def run_program(self, program: Program, first: Values | None, tuning: Any) -> Run:
        """The draws of the program's own sites. Densities leave out its `surplus`."""


def draw_size(program: Program, layout: Layout) -> int:
    """How many numbers a draw has."""
    return sum(x.size for x in program.to_series(layout.unpack(layout.origin())).values())


def require_room_for(count: int) -> None:
    """Refuse a run whose draws would hold this `count` of numbers, if that is too many."""
    remedy = "Lower `num_samples`, or put the parents on fewer `knots`."
    limits.check("The count of numbers in the draws", count, limits.DRAWN_NUMBERS, remedy)
