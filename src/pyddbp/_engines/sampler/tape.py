"""An expression laid out flat, through the nodes that it names and down to its draws, so that it can be solved.

It stays apart from the compiled program, which runs forwards only: a tape undoes each step, and keeps all their values.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pyddbp._language import core
from pyddbp._language.evaluation import select
from pyddbp._laws.functions import Function
from pyddbp._program.calculus import INVERTIBLE, SELECTING, has_preimages, partial, preimages
from pyddbp._rounding import equal
from pyddbp._traversal import post_order
from pyddbp._types import Array

Values = dict[core.Form, Any]
#: Each even operation on the way doubles an equation's roots, and each root is weighed in every row.
_MAX_ROOTS = 64
#: The scores of a draw at which an expression with no inverse is searched for roots.
_SCAN = np.concatenate((np.arange(-36.0, -7, 4), np.linspace(-7, 7, 57), np.arange(8.0, 37, 4)))


class Tape:
    """`steps` are the operations, each after its arguments. `leaves` are the draws, and `names` the nodes passed."""

    def __init__(self, form: core.Form, nodes: Mapping[str, core.Form]) -> None:
        self.names: set[str] = set()
        self.leaves: list[core.Form] = []
        self.steps: dict[core.Form, list[core.Form]] = {}
        self._constants: Values = {}

        def resolve(form: core.Form) -> core.Form:
            while isinstance(form, core.Ref):
                self.names.add(form.name)
                form = nodes[form.name]
            return form

        def arguments_of(form: core.Form) -> list[core.Form]:
            return list(map(resolve, core.children(form))) if isinstance(form, core.Call | core.Switch) else []

        self.top = resolve(form)
        for part in post_order([self.top], arguments_of):
            if arguments := arguments_of(part):
                self.steps[part] = arguments
            elif isinstance(part, core.Number):
                self._constants[part] = np.float64(part.value)
            else:
                self.leaves.append(part)

    def evaluate(self, held: Mapping[core.Form, Array]) -> Values:
        return self._update(self._constants | {leaf: held[leaf] for leaf in self.leaves}, self.steps)

    def slopes(self, values: Values, top: core.Form | None = None, path: Collection[core.Form] = ()) -> Values:
        """The derivative of the top in each form below it, or in those on a path. One that is left out has none."""
        slopes: Values = {top or self.top: np.float64(1.0)}
        for step in reversed(list(path or self.steps)):
            if step not in slopes or step not in self.steps:
                continue
            arguments = [values[part] for part in self.steps[step]]
            for position, part in self.carriers(step):
                if path and part not in path:
                    continue
                if isinstance(step, core.Call):
                    local = partial(step.operation, position, arguments, values[step])
                else:
                    assert isinstance(step, core.Switch)
                    local = equal(arguments[0], step.keys[position - 1])
                # A branch that is not taken may hold NaN.
                slopes[part] = slopes.get(part, 0.0) + np.where(slopes[step] == 0, 0.0, slopes[step] * local)
        return slopes

    def carriers(self, step: core.Form) -> list[tuple[int, core.Form]]:
        """The arguments that can move a step smoothly, with their positions."""
        parts = list(enumerate(self.steps[step]))
        if isinstance(step, core.Call):
            return parts if step.operation in INVERTIBLE | SELECTING or isinstance(step.operation, Function) else []
        return parts[1:]

    def carried_leaves(self) -> list[core.Form]:
        reached = {self.top}
        for step in reversed(self.steps):
            if step in reached:
                reached.update(part for _, part in self.carriers(step))
        return [leaf for leaf in self.leaves if leaf in reached]

    def path(self, leaves: Sequence[core.Form]) -> dict[core.Form, bool]:
        """The forms that depend on these leaves, in order, and whether each is affine in them."""
        affine = dict.fromkeys(leaves, True)
        for step, parts in self.steps.items():
            if moving := [position for position, part in enumerate(parts) if part in affine]:
                operation = step.operation if isinstance(step, core.Call) else "switch"
                linear = {"add": True, "neg": True, "mul": len(moving) == 1, "div": moving == [0], "switch": moving[0]}
                affine[step] = bool(linear.get(operation)) and all(affine[parts[position]] for position in moving)
        return affine

    def moved(self, values: Values, path: Collection[core.Form], leaf: core.Form, x: Any) -> Values:
        return self._update(values | {leaf: x}, [step for step in path if step is not leaf])

    def roots(self, values: Values, leaf: core.Form, target: float, grid: Callable[[float], Array]) -> list[Array]:
        """All the values of a leaf that put the top at the target, padded with NaN. `grid` gives its quantiles."""
        path = self.path([leaf])
        found: list[Array] = []
        size = len(values[leaf])
        for guess in self._guesses(values, path, leaf, target, grid):
            guess = np.broadcast_to(guess, size)
            moved = self.moved(values, path, leaf, guess)
            slope = self.slopes(moved, path=path).get(leaf, 0.0)
            terms = sum(np.abs(moved[part]) for part in self.steps.get(self.top, ()) if part in path)
            tolerance = 1e-9 * (abs(target) + np.abs(slope * guess) + np.nan_to_num(terms))
            good = (np.abs(moved[self.top] - target) <= tolerance) & (slope != 0) & np.isfinite(slope * guess)
            for earlier in found:
                good &= ~(np.abs(earlier - guess) <= 1e-12 * np.abs(guess))
            found.append(np.where(good, guess, np.nan))
        return found

    def _update(self, values: Values, steps: Collection[core.Form]) -> Values:
        for step in steps:
            arguments = [values[part] for part in self.steps[step]]
            if isinstance(step, core.Call):
                values[step] = core.OPERATIONS[step.operation](*arguments)
            else:
                assert isinstance(step, core.Switch)
                values[step] = select(arguments[0], step.keys, arguments[1:])
        return values

    def _guesses(
        self, values: Values, path: dict[core.Form, bool], leaf: core.Form, y: float, grid: Callable[[float], Array]
    ) -> list[Any]:
        """Undo the steps from the top down. Every branch is tried, so the roots are among the guesses."""
        targets: dict[core.Form, list[Any]] = {self.top: [np.float64(y)]}
        guesses = []
        for step in reversed(path):
            if step is leaf or step not in targets:
                continue
            moving = [(position, part) for position, part in self.carriers(step) if part in path]
            arguments = [values[part] for part in self.steps[step]]
            if len(targets[step]) > _MAX_ROOTS:
                return self._scan(values, path, leaf, self.top, y, grid)
            for target in targets[step]:
                if not isinstance(step, core.Call) or not moving or step.operation in SELECTING:
                    passed = [(part, target) for _, part in moving]
                elif len(moving) == 1 and has_preimages(step.operation, moving[0][0], arguments):
                    position, part = moving[0]
                    passed = [(part, root) for root in preimages(step.operation, position, arguments, target)]
                elif step.operation == "mul" and moving[0][1] is moving[1][1]:
                    passed = [(moving[0][1], sign * np.sqrt(target)) for sign in (1, -1)]
                elif path[step]:
                    origin = self.moved(values, path, leaf, np.float64(0.0))
                    passed = [(leaf, (target - origin[step]) / self.slopes(origin, step, path)[leaf])]
                else:
                    passed = []
                    guesses += self._scan(values, path, leaf, step, target, grid)
                for part, root in passed:
                    targets.setdefault(part, []).append(root)
        return guesses + targets.get(leaf, [])

    def _scan(
        self,
        values: Values,
        path: dict[core.Form, bool],
        leaf: core.Form,
        step: core.Form,
        target: Any,
        grid: Callable[[float], Array],
    ) -> list[Array]:
        """Bisect between quantiles of the leaf. A turning point is found first, since it may hide two roots."""
        size = len(values[leaf])
        target = np.broadcast_to(target, size)

        def residual(x: Array, rows: Any) -> Array:
            return np.broadcast_to(self.moved(on_rows(values, rows), path, leaf, x)[step] - target[rows], x.shape)

        def slope(x: Array, rows: Any) -> Array:
            moved = self.moved(on_rows(values, rows), path, leaf, x)
            return np.broadcast_to(self.slopes(moved, step, path).get(leaf, 0.0), x.shape)

        points = np.array([grid(score) for score in _SCAN])
        slopes = np.array([slope(x, slice(None)) for x in points])
        middles = points[:-1].copy()
        cell, rows = np.nonzero((slopes[:-1] > 0) != (slopes[1:] > 0))
        middles[cell, rows] = _bisect(lambda x: slope(x, rows), points[cell, rows], points[cell + 1, rows])
        points = np.insert(points, np.arange(1, len(points)), middles, axis=0)
        above = np.array([residual(x, slice(None)) > 0 for x in points])
        crossings = above[:-1] != above[1:]
        cell, rows = np.nonzero(crossings)
        roots = np.full((crossings.sum(axis=0).max(), size), np.nan)
        roots[crossings.cumsum(axis=0)[cell, rows] - 1, rows] = _bisect(
            lambda x: residual(x, rows), points[cell, rows], points[cell + 1, rows]
        )
        return list(roots)


def on_rows(values: Values, rows: Any) -> Values:
    return {form: value[rows] if np.ndim(value) else value for form, value in values.items()}


def _bisect(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    starts_above = function(low) > 0
    for _ in range(52):
        middle = (low + high) / 2
        stays = (function(middle) > 0) == starts_above
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    return (low + high) / 2
