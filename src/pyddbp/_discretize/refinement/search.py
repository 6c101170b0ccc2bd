"""The search: split and merge coarse cells until they suit the posterior."""

from __future__ import annotations

from pyddbp._discretize.cells.remesh import LayoutFit
from pyddbp._discretize.refinement.propagator import Solution
from pyddbp._discretize.refinement.solver import Solver

#: Each round can zoom in about tenfold, so this many reach any posterior that floats can hold.
_MOST_ROUNDS = 40
#: The search only has to place the cells, so its two stopping rules are loose. The constants here are calibrated.
_LOW_ENTROPY_ERROR, _STABLE_ENTROPY = 0.06, 0.04
#: An entropy error that keeps this share of the last round's, less a little, has stopped falling.
_STALLED, _SLIGHT_FALL = 0.7, 0.01
#: The most crowding in first cells that are kept as they are, in cheap ones, and at the end of a search.
_GOOD_CROWDING, _CHEAP_CROWDING, _LOW_CROWDING = 1.7, 2.4, 5
#: The most overflow in first cells that are kept, and at the end of a search, which extends them once more.
_GOOD_OVERFLOW, _LOW_OVERFLOW = 100, 1e6
#: First cells are kept only if no more than this multiple of their number is wanted.
_GOOD_SHORTAGE = 1.2
#: Under this many nanoseconds a solve is mostly fixed costs, so a finer cut costs little more than a new layout.
_CHEAP = 5e6


def search(solver: Solver, solution: Solution, multiple: float) -> tuple[float, Solution | None]:
    """Leave the grid cut, at `multiple` or more, from the last layouts, and return the greatest entropy error.

    If the cells of the given solution need no change, return that solution too.
    """
    previous: list[LayoutFit] = []
    price = 0.0
    for done in range(1, _MOST_ROUNDS + 1):
        solution = solver.with_hidden_peaks(solution)
        layouts, fits = solver.remesh(solution)
        is_altered = solver.tables.is_tempered or solution.plain is not None
        if done == 1 and solver.grid.multiple == multiple and not is_altered and _is_good(solver, fits):
            solver.tables.searching = False
            return max(fit.entropy_error for fit in fits), solution
        settled = _is_stable(fits, previous) or (_is_low(fits) and not solver.tables.is_tempered)
        if settled and solver.tables.is_tempered and solver.fits(solver.price(8 * multiple)):
            # A ridge that is still narrower than the cells needs more of them to show its length.
            settled, multiple = False, 2 * multiple
        solver.grid.adopt(layouts, multiple)
        # A dear network gets fewer rounds; if they are too few, the error estimate says so.
        if settled or done == _MOST_ROUNDS or (done > 2 and done * price > solver.limits.nanoseconds / 2):
            break
        solver.limits.progress("finding the posterior", done / (done + 4))
        solver.tables.searching = True
        price = solver.require_room(multiple).nanoseconds
        previous, solution = fits, solver.solve()
    solver.tables.searching = False
    return max((fit.entropy_error for fit in fits), default=0.0), None


def _is_good(solver: Solver, fits: list[LayoutFit]) -> bool:
    if not (
        fits and _is_low(fits) and all(fit.overflow < _GOOD_OVERFLOW and fit.shortage < _GOOD_SHORTAGE for fit in fits)
    ):
        return False
    crowding = max(fit.crowding for fit in fits)
    return crowding < _GOOD_CROWDING or (
        crowding < _CHEAP_CROWDING and solver.price(solver.grid.multiple).nanoseconds < _CHEAP
    )


def _is_low(fits: list[LayoutFit]) -> bool:
    """The low entropy error rule."""
    return all(
        fit.entropy_error < _LOW_ENTROPY_ERROR and fit.crowding < _LOW_CROWDING and fit.overflow < _LOW_OVERFLOW
        for fit in fits
    )


def _is_stable(fits: list[LayoutFit], previous: list[LayoutFit]) -> bool:
    """The stable entropy error rule. Zooming in leaves that error as it is, so the entropy must hold still too."""
    return bool(previous) and all(
        abs(fit.entropy - old.entropy) < _STABLE_ENTROPY
        and fit.entropy_error > _STALLED * old.entropy_error - _SLIGHT_FALL
        and fit.overflow < _LOW_OVERFLOW
        for fit, old in zip(fits, previous, strict=True)
    )
