"""The search: split and merge coarse cells until they suit the posterior."""

from __future__ import annotations

from pyddbp._discretize.cells.remesh import Fit
from pyddbp._discretize.refinement.propagator import Solution
from pyddbp._discretize.refinement.solver import Solver

_MOST_ROUNDS = 40
_LOW_ENTROPY_ERROR, _STABLE_ENTROPY = 0.06, 0.04
#: Under this many nanoseconds a solve is mostly fixed costs, so a finer rung costs little more than a new layout.
_CHEAP = 5e6


def search(solver: Solver, solution: Solution, multiple: float) -> tuple[float, Solution | None]:
    """Leave the grid cut, at `multiple` or more, from the last layouts, and return the greatest entropy error.

    If the cells of the given solution need no change, return that solution too.
    """
    previous: list[Fit] = []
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
        if settled or done == _MOST_ROUNDS or (done > 2 and done * price > solver.budget.nanoseconds / 2):
            break
        solver.budget.progress("finding the posterior", done / (done + 4))
        solver.tables.searching = True
        price = solver.require_room(multiple).nanoseconds
        previous, solution = fits, solver.solve()
    solver.tables.searching = False
    return max((fit.entropy_error for fit in fits), default=0.0), None


def _is_good(solver: Solver, fits: list[Fit]) -> bool:
    if not (fits and _is_low(fits) and all(fit.overflow < 100 and fit.shortage < 1.2 for fit in fits)):
        return False
    crowding = max(fit.crowding for fit in fits)
    return crowding < 1.7 or (crowding < 2.4 and solver.price(solver.grid.multiple).nanoseconds < _CHEAP)


def _is_low(fits: list[Fit]) -> bool:
    """The low entropy error rule."""
    return all(fit.entropy_error < _LOW_ENTROPY_ERROR and fit.crowding < 5 and fit.overflow < 1e6 for fit in fits)


def _is_stable(fits: list[Fit], previous: list[Fit]) -> bool:
    """The stable entropy error rule. Zooming in leaves that error as it is, so the entropy must hold still too."""
    return bool(previous) and all(
        abs(fit.entropy - old.entropy) < _STABLE_ENTROPY
        and fit.entropy_error > 0.7 * old.entropy_error - 0.01
        and fit.overflow < 1e6
        for fit, old in zip(fits, previous, strict=True)
    )
