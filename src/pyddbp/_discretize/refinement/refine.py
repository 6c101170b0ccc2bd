"""The refinement loop: search for the posterior on coarse cells, then halve the cells until the answer settles."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyddbp._discretize.refinement.judge import Judge, Ladder, Refined
from pyddbp._discretize.refinement.propagator import Price, Solution
from pyddbp._discretize.refinement.search import search
from pyddbp._discretize.refinement.solver import Solver

_MOST_RESTARTS, _MOST_MULTIPLE = 3, 1024
#: A halving is dear if it costs more nanoseconds than this.
_DEAR = 3e7
#: Where one solution can be enough, it is made at this multiple of the base resolution.
_DIRECT_MULTIPLE = 16
#: The share of rtol under which an error is of no account.
_SLIGHT = 0.01
#: The accuracy that is still worth having in an answer that cannot converge.
_ROUGH = 0.1


def refine(solver: Solver, labels: Mapping[str, tuple[str, ...]]) -> Refined:
    """Solve one connected network."""
    multiple: float = _DIRECT_MULTIPLE
    if solver.blurs(solver.grid.marks.__contains__) or not solver.fits(solver.price(multiple)):
        multiple = _first_multiple(solver)
    solution = solver.solve_first(multiple)
    if not solver.blurs(solver.has_width) and (refined := Judge(solver, labels).read_directly(solution)):
        return refined
    restarts = 0
    while True:
        entropy_error, kept = search(solver, solution, multiple)
        climb = _Climb(solver, Judge(solver, labels), restarts)
        if refined := climb.run(kept or solver.solve()):
            refined.entropy_error = entropy_error
            return refined
        # What the finest cells showed is a better guide than what the search saw.
        solution, multiple, restarts = climb.latest, max(math.floor(solver.grid.multiple / 4), multiple), restarts + 1


def _first_multiple(solver: Solver) -> int:
    """The coarsest cells blur a long chain, and are used only where they save much."""
    price = solver.require_room(2).nanoseconds
    return 2 if price < 0.02 * solver.budget.nanoseconds or price < 1.5 * solver.price(1).nanoseconds else 1


class _Climb:
    """Solutions on ever finer cuts of the same layouts.

    Where a halving is dear, a second ladder runs between the rungs of the first. Each extrapolation is then checked
    by the other ladder's, and the resolution grows by a half or a third at a time.
    """

    def __init__(self, solver: Solver, judge: Judge, restarts: int) -> None:
        self._solver, self._judge, self._restarts, self._rtol = solver, judge, restarts, solver.budget.rtol
        self._ladder = Ladder(solver.grid.multiple)
        self._between: Ladder | None = None
        self._errors: list[float] = []
        self.latest: Solution

    def run(self, first: Solution) -> Refined | None:
        """None if the cells turn out to be in the wrong places."""
        solver, judge, rtol = self._solver, self._judge, self._rtol
        self._record(self._ladder, first)
        if refined := judge.read_directly(first):
            return refined
        correction = solver.density_correction(first)
        judge.find_exact_moments()
        ladder, price = self._ladder, solver.price(self._ladder.next_multiple)
        hidden = math.inf
        while True:
            self._step(ladder)
            solver.spent += price.nanoseconds
            if refined := judge.read_directly(self.latest):
                return refined
            law_error, paid, price = solver.tables.error, price, solver.price(2 * ladder.multiple)
            if len(ladder.rungs) == 2 and self._between is None and price.nanoseconds < _DEAR and solver.fits(price):
                # Two levels seldom agree, and comparing them costs as much as a cheap third.
                continue
            other = self._between if ladder is self._ladder else self._ladder
            verdict, leak = judge.verdict(ladder, other), solver.leak(self.latest)
            if hidden > _SLIGHT * rtol:
                # Halving cannot make a cell hide more, so a slight doubt needs no second look.
                self.latest = solver.with_hidden_peaks(self.latest)
            peaks = solver.hidden_errors(self.latest)
            hidden = max((float(own.sum()) for own in peaks.values()), default=0.0)
            leak += hidden
            if leak > rtol and solver.is_out_of_range:
                # The answer will be flagged whatever is done, so a rough one is enough.
                rtol = max(rtol, min(leak, _ROUGH))
            elif self._needs_new_layouts(ladder, verdict.worst, leak):
                solver.isolate_peaks(peaks)
                return None
            growth = price.nanoseconds / paid.nanoseconds
            steep = (price.nanoseconds > _DEAR and growth > 3) or not solver.fits(price)
            if steep and other is None and rtol < verdict.worst < 100 * rtol:
                other = self._start_second_ladder()
                verdict = judge.verdict(ladder, other)
            if other is not None:
                ladder, price = other, solver.price(other.next_multiple)
            # A compound law tightens its own tolerance at high resolutions.
            wanted = max(
                verdict.worst, hidden, law_error if law_error < 30 * rtol and price.nanoseconds < _DEAR else 0.0
            )
            if wanted <= rtol or not self._is_worth_going_on(verdict.worst, price, growth):
                break
            solver.budget.progress("refining", (rtol / wanted) ** 0.5)
        refined = judge.finished(verdict, correction, max(leak, law_error) if self.latest.sound else math.inf)
        if leak > self._rtol and solver.is_out_of_range:
            refined.limit = "range"
        elif verdict.worst > rtol:
            refined.limit = "memory" if price.memory > solver.budget.max_memory else "work"
        return refined

    def _record(self, ladder: Ladder, solution: Solution) -> None:
        self.latest = solution
        ladder.rungs.append(self._judge.rung(solution))

    def _step(self, ladder: Ladder) -> None:
        self._solver.grid.cut(ladder.base, len(ladder.rungs))
        self._record(ladder, self._solver.solve())

    def _start_second_ladder(self) -> Ladder:
        """Up to three quarters of the first's resolution, which costs about half as much."""
        self._between = Ladder(0.375 * self._ladder.multiple)
        self._step(self._between)
        self._step(self._between)
        return self._between

    def _needs_new_layouts(self, ladder: Ladder, error: float, leak: float) -> bool:
        solver, rtol = self._solver, self._rtol
        if self._restarts >= _MOST_RESTARTS or solver.spent > solver.budget.nanoseconds / 3:
            return False
        if leak > max(0.7 * rtol, 0.3 * error):
            return True
        # A second new layout seldom helps, unless the first was far off.
        if error <= (max(rtol, 0.3) if self._restarts else rtol) or len(ladder.rungs) < 3:
            return False
        is_nearly_there = bool(self._errors) and error < min(4 * rtol, 0.6 * self._errors[-1])
        if is_nearly_there and solver.fits(solver.price(1.5 * solver.grid.multiple)):
            return False
        return any(fit.crowding > 3.5 or fit.overflow > 1e3 for fit in solver.remesh(self.latest)[1])

    def _is_worth_going_on(self, error: float, price: Price, growth: float) -> bool:
        solver, errors = self._solver, self._errors
        # Coarse levels may disagree on whether a moment exists, which finer ones settle.
        error = min(error, 1.0)
        errors.append(error)
        if solver.grid.multiple >= _MOST_MULTIPLE or not solver.fits(price):
            return False
        if price.nanoseconds < solver.budget.nanoseconds / 20:
            return True
        stalled = len(errors) > 2 and errors[-1] > 0.6 * errors[-3] and errors[-1] > 0.8 * errors[-2]
        halvings = 1 + math.log((solver.budget.nanoseconds - solver.spent) / price.nanoseconds, max(growth, 1.5))
        # Not even the fastest convergence gains more than thirtyfold from a halving.
        return not stalled and (len(errors) < 2 or error <= self._rtol * 30 ** math.floor(halvings))
