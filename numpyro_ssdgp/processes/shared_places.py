"""Finding the places in a tree at which one process object is used again."""

from typing import Any

# A process, which calls these functions while it is being built.
Tree = Any


def shared_places(*processes: Tree) -> tuple[tuple[int, int], ...]:
    """Where one element occurs again, as pairs of that place and its first.

    Places count every occurrence, depth first through the processes in turn.
    """
    places: list[int] = []
    firsts: dict[int, int] = {}

    def visit(process: Tree) -> None:
        start = len(places)
        for element in process.elements:
            own = len(places)
            places.append(firsts.setdefault(id(element), own))
            for parent in element._parents.values():
                visit(parent)
            recall(element, own)
        recall(process, start)

    def recall(process: Tree, start: int) -> None:
        for later, first in process._shared_places:
            places[start + later] = min(places[start + later], places[start + first])

    for process in filter(None, processes):
        visit(process)
    return tuple((later, first) for later, first in enumerate(places) if later != first)


def reject_shared_terms(process: Tree, *parents: Tree) -> None:
    """Raise if a term of `process` occurs again, in it or in any further `parents`."""
    terms, place = set(), 0
    for element in process.elements:
        terms.add(place)
        place += _num_places(element)
    if any(terms & {*pair} for pair in shared_places(process, *parents)):
        raise ValueError(
            "One process object is used as a term of a sum and again elsewhere, but only a parent "
            "can be shared. Build a second process for an independent path. To share a term's "
            "path, draw it with `latent` and pass it on as `Known`."
        )


def _num_places(element: Tree) -> int:
    return 1 + sum(_num_places(e) for parent in element._parents.values() for e in parent.elements)
