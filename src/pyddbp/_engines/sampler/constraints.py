"""Point evidence on a deterministic node, met by solving for one of the draws beneath it: the pivot."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from scipy.special import ndtr

from pyddbp._engines.sampler.frame import Frame, choose
from pyddbp._engines.sampler.likelihood import likelihood_in
from pyddbp._engines.sampler.tape import Tape, Values, on_rows
from pyddbp._errors import ModelError
from pyddbp._language import core
from pyddbp._rounding import equal
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.simulator import Simulator


class Equation:
    """`form` equals `target`."""

    def __init__(self, simulator: Simulator, node: str, form: core.Form, target: float) -> None:
        self.node, self.form, self.target = node, form, target
        self.tape = Tape(form, simulator.nodes)
        self._needs = simulator.needs(form)
        #: The nodes that the draws depend on. No pivot may lie in one, since the draws keep their values.
        self.upstream = simulator.ancestors(name for leaf in self.tape.leaves for name in simulator.needs(leaf))
        #: The draws that can give the form a density.
        self.movers = [leaf for leaf in self.tape.carried_leaves() if _can_move(simulator, leaf)]

    def forward(self, frame: Frame) -> Values:
        frame.evaluate(self._needs)
        frame.node = self.node
        frame.number(self.form)
        frame.spend(30 * (len(self.tape.steps) + len(self.tape.leaves)))
        return self.tape.evaluate(frame.held)

    def refresh(self, frame: Frame) -> Values:
        """Carry moved pivots through to the nodes."""
        for name in self.tape.names:
            del frame.nodes[name]
        frame.evaluate(sorted(self.tape.names))
        return self.tape.evaluate(frame.held)


class Pivoted:
    """Each row picks one of the `pivots` by their `shares`, or with the share that is left keeps what it drew.

    A point on the level set can be reached through any pivot that is free there. Its weight is one over the sum of
    the rates at which they reach it, which keeps it bounded where one pivot's density or Jacobian is not.
    """

    def __init__(self, equation: Equation, pivots: Sequence[core.Form], shares: Array) -> None:
        self._equation, self._pivots = equation, pivots
        self._shares = np.append(shares, max(1 - shares.sum(), 0.0))
        self._may_stay = self._shares[-1] > 1e-9
        self._has_one_root = all(equation.tape.path([pivot])[equation.tape.top] for pivot in pivots)

    def solve(self, frame: Frame) -> None:
        equation, tape = self._equation, self._equation.tape
        values = equation.forward(frame)
        drawn = frame.full(values[tape.top])
        picked = np.zeros(frame.size, np.intp)
        if self._shares[0] < 1:
            picked = choose(self._shares[None], frame.score((self, "pivot")))
        level = np.zeros(frame.size) if self._has_one_root else ndtr(frame.score((self, "root")))
        stays = picked == len(self._pivots)
        solutions = 1.0 * (stays & equal(drawn, equation.target))
        for position, pivot in enumerate(self._pivots):
            rows = np.flatnonzero(picked == position)
            grid = partial(self._grid, frame, pivot, rows)
            if rows.size and (roots := tape.roots(on_rows(values, rows), pivot, equation.target, grid)):
                ranks = np.isfinite(roots).cumsum(axis=0)
                solutions[rows] = ranks[-1]
                root = np.array(roots)[
                    (ranks >= np.maximum(level[rows] * ranks[-1], 0.5)).argmax(axis=0), np.arange(len(rows))
                ]
                _move(frame, pivot, rows[ranks[-1] > 0], root[ranks[-1] > 0])
        log_rate, is_density = self._rates(frame, tape.slopes(equation.refresh(frame)), picked)
        log_weight = np.where((solutions > 0) & (log_rate > -np.inf), np.log(solutions) - log_rate, -np.inf)
        frame.weigh(log_weight, is_density, np.abs(drawn - equation.target))

    def _rates(self, frame: Frame, slopes: Values, picked: Array) -> tuple[Array, Array]:
        """The log of the rate at which each row's point is reached, and whether it has a density and no mass."""
        as_density, as_mass = np.full(frame.size, -np.inf), np.full(frame.size, np.log(self._shares[-1]))
        by_density, by_mass = np.zeros(frame.size, bool), picked == len(self._pivots)
        for position, pivot in enumerate(self._pivots):
            slope, (mass, density) = np.abs(slopes.get(pivot, 0.0)), _law_at(frame, pivot)
            log_share, on_atom = np.log(self._shares[position]), frame.full(mass > -np.inf)
            free, pinned = (slope > 0) & ~on_atom, (slope > 0) & on_atom & (not isinstance(pivot, core.Member))
            as_density = np.logaddexp(as_density, np.where(free, log_share + np.log(slope) - density, -np.inf))
            as_mass = np.logaddexp(as_mass, np.where(pinned, log_share - mass, -np.inf))
            by_density |= free & (picked == position)
            by_mass |= pinned & (picked == position)
        is_density = as_density != -np.inf
        if self._may_stay:
            self._check_coverage(frame, slopes, ~is_density & (picked == len(self._pivots)))
        return np.where(
            np.where(is_density, by_density, by_mass), np.where(is_density, as_density, as_mass), -np.inf
        ), is_density

    def _check_coverage(self, frame: Frame, slopes: Values, stuck: Array) -> None:
        """A density that comes only from a draw that cannot be a pivot would be missed."""
        for leaf in self._equation.movers:
            if (
                leaf not in self._pivots
                and (stuck & (np.abs(slopes.get(leaf, 0.0)) > 0) & (frame.held[leaf] != 0)).any()
            ):
                refuse([self._equation], "it rests on a draw that the sampler cannot solve for")

    def _grid(self, frame: Frame, pivot: core.Form, rows: Array, score: float) -> Array:
        tape, simulator = self._equation.tape, frame.simulator
        path = tape.path([pivot])
        jumps = any(
            part in path and (position, part) not in tape.carriers(step)
            for step in path
            for position, part in enumerate(tape.steps.get(step, ()))
        )
        if jumps or not simulator.facts.is_atomless(pivot):
            refuse([self._equation], "it has no inverse, and has jumps that a search for roots could miss")
        frame.spend(100 * len(path))
        scores = np.full(frame.size, score)
        if isinstance(pivot, core.Member):
            return simulator.joints[pivot.joint].at_score(frame, pivot.index, scores)[rows]
        if isinstance(pivot, core.Draw):
            return frame.quantiles(pivot, scores, False)[rows]
        return simulator.laws[pivot].at_score(frame, scores, False)[rows]


class LinearSystem:
    """Equations that share their draws, and are affine in as many pivots. The `implied` ones are only checked."""

    def __init__(self, equations: Sequence[Equation], implied: Sequence[Equation], pivots: Sequence[core.Form]) -> None:
        self._equations, self._implied, self._pivots = equations, implied, pivots

    def solve(self, frame: Frame) -> None:
        rows = np.arange(frame.size)
        for equation in self._implied:
            equation.forward(frame)
        values = [equation.forward(frame) for equation in self._equations]
        matrix = jacobian(frame, self._equations, values, self._pivots)
        frame.spend(100 + len(self._pivots) ** 3)
        _, log_determinant = np.linalg.slogdet(np.nan_to_num(matrix))
        if not np.isfinite(log_determinant).all():
            refuse(self._equations, "on some draws it does not fix as many unknowns as it has values")
        gaps = [frame.full(e.target - found[e.tape.top]) for e, found in zip(self._equations, values, strict=True)]
        steps = np.linalg.solve(np.nan_to_num(matrix), np.transpose(gaps)[..., None])[..., 0].T
        for pivot, step in zip(self._pivots, steps, strict=True):
            _move(frame, pivot, rows, frame.held[pivot] + step)
            frame.weigh(_law_at(frame, pivot)[1], 1, np.abs(step))
        frame.weigh(-log_determinant)
        for equation in (*self._equations, *self._implied):
            found = equation.refresh(frame)
            if equation in self._implied:
                size = sum(np.abs(found[leaf] * slope) for leaf, slope in equation.tape.slopes(found).items())
                frame.weigh(np.log(1.0 * (np.abs(found[equation.tape.top] - equation.target) <= 1e-9 * size)))


def jacobian(
    frame: Frame, equations: Sequence[Equation], values: Sequence[Values], leaves: Sequence[core.Form]
) -> Array:
    """The slopes, with axes for rows, equations and leaves."""
    slopes = [equation.tape.slopes(found) for equation, found in zip(equations, values, strict=True)]
    table = np.array([[frame.full(found.get(leaf, 0.0)) for leaf in leaves] for found in slopes])
    return table.reshape(len(equations), len(leaves), frame.size).transpose(2, 0, 1)


def refuse(equations: Sequence[Equation], reason: str) -> NoReturn:
    findings = ", ".join(f"{equation.node!r} = {equation.target:g}" for equation in equations)
    raise ModelError(
        f"The sampler cannot use the evidence {findings}: {reason}. Give a narrow range instead, observe a node "
        "with some noise added, or use method='ddjt'."
    )


def _can_move(simulator: Simulator, leaf: core.Form) -> bool:
    if isinstance(leaf, core.Member) and simulator.joints[leaf.joint].is_fixed(leaf.index):
        return False
    return not simulator.facts.is_discrete(leaf)


def _move(frame: Frame, pivot: core.Form, rows: Array, values: Any) -> None:
    frame.held[pivot] = moved = frame.held[pivot].copy()
    moved[rows] = values
    if isinstance(pivot, core.Member):
        frame.simulator.joints[pivot.joint].move(frame, pivot.index, moved, rows)


def _law_at(frame: Frame, pivot: core.Form) -> tuple[Any, Any]:
    """The logs of a pivot's mass and density at its value, given the other draws."""
    x = frame.held[pivot]
    if not isinstance(pivot, core.Member):
        return likelihood_in(frame, pivot, x)[:2]
    margin = pivot.joint.margins[pivot.index]
    mass = -np.inf if frame.simulator.facts.is_atomless(pivot) else likelihood_in(frame, margin, x).mass
    return mass, frame.simulator.joints[pivot.joint].log_density(frame, pivot.index, x)
