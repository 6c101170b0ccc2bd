"""Unknowns that are jointly normal given the shared ones, integrated out in closed form.

Each normal factor is a row of a least squares problem. Orthogonal elimination takes out each group's effects, and then
the coefficients that groups share. It never squares a row, so a standard deviation near zero loses few digits.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyddbp._engines.interface import Budget
from pyddbp._engines.learning.fit import Unknown
from pyddbp._engines.learning.formulas import Values, formula_of
from pyddbp._engines.learning.plates import Plate, Stacked, plates_of, stack_factors
from pyddbp._engines.learning.structure import Group, Layer, residual
from pyddbp._engines.learning.terms import blocks
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Draw
from pyddbp._language.folding import constant_value
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._program.algebra import has_covariates, linear_parts, split_constant
from pyddbp._program.rewriting import ZERO
from pyddbp._types import Array

#: Nominal nanoseconds: for a number in a row and each step that it goes through, for a point, and for a call.
_ENTRY_COST, _POINT_COST, _CALL_COST = 5.0, 2500.0, 1.5e5


def upper_triangle(matrices: Array) -> Array:
    """The R of each matrix's QR factorization."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


class _Rows:
    """One stacked factor, as an array over columns, rows of a group, groups and points. The last column is constant."""

    def __init__(self, stacked: Stacked, columns: list[str], groups: int) -> None:
        factor, owners = stacked
        found = residual(factor)
        parts = found and linear_parts(found[0], columns)
        if not found or not parts:
            raise Unsuited
        self._records, law = len(owners), factor.forms[0]
        is_log = isinstance(law, Draw) and law.family.name == "LogNormal"
        self._log_slope = formula_of(Call("log", factor.forms[1:])) if is_log else None
        counts = np.bincount(owners, minlength=groups)
        within = np.arange(counts.max())[:, None]
        self._is_real = within < counts
        self._record = np.where(self._is_real, counts.cumsum() - counts + within, 0)
        forms = [parts.get(name, ZERO) for name in (*columns, None)]
        constants, (unit, rest) = [constant_value(form) for form in forms], split_constant(found[1])
        self._fixed = None
        if has_covariates(rest) or any(own is None for own in constants) or not np.all(unit > 0):
            self._sd, self._entries = formula_of(found[1]), [formula_of(form) for form in forms]
            self.count = len(within)
            return
        # The data never change, so a triangle stands for any number of records.
        rows = (
            np.array([np.broadcast_to(own / unit, self._records) for own in constants])[:, self._record] * self._is_real
        )
        self._fixed = (upper_triangle(rows.T).T if len(within) > len(forms) else rows)[..., None]
        self._sd, self._log_units = formula_of(rest), np.log(np.broadcast_to(unit, self._records)).sum()
        self.count = self._fixed.shape[1]
        if self._log_slope and constant_value(factor.forms[1]) is not None:
            self._log_units, self._log_slope = self._log_units + self._total(self._log_slope({}), 1), None

    def fill(self, out: Array, values: Values) -> Any:
        """Give the log of the factor, but for its exponent."""
        sd, size = self._sd(values), out.shape[-1]
        if self._fixed is not None:
            np.divide(self._fixed, sd, out=out)
            logs = self._records * np.log(sd) + self._log_units
        else:
            for column, entry in zip(out, self._entries, strict=True):
                column[:] = np.broadcast_to(entry(values) / sd, (self._records, size))[self._record]
            out[:, ~self._is_real] = 0.0
            logs = self._total(np.log(sd), size)
        logs = logs + (self._total(self._log_slope(values), size) if self._log_slope else 0.0)
        return -logs - self._records * LOG_ROOT_TWO_PI

    def _total(self, logs: Any, size: int) -> Any:
        return np.broadcast_to(logs, (self._records, size)).sum(axis=0)


class _Block:
    """The rows of a plate. Its columns are its own effects, then the shared coefficients that it names."""

    def __init__(self, plate: Plate, coefficients: list[str]) -> None:
        named = {name for own in plate.factors for name in own.factor.names()}
        self.plate, self.shared = plate, [at for at, name in enumerate(coefficients) if name in named]
        columns = [*plate.effects, *(coefficients[at] for at in self.shared)]
        self._rows = [_Rows(own, columns, plate.size) for own in plate.factors]
        self.shape = len(columns) + 1, sum(own.count for own in self._rows), plate.size

    def eliminated(self, values: Values, size: int) -> tuple[Any, list[Array], Array]:
        """The log of all but the exponent, each effect's row of the triangle, and the rows that are left."""
        rows, logs, start, triangle = np.empty((*self.shape, size)), 0.0, 0, []
        for own in self._rows:
            logs = logs + own.fill(rows[:, start : start + own.count], values)
            start += own.count
        for _ in self.plate.effects:
            length = np.sqrt(np.einsum("rgn,rgn->gn", rows[0], rows[0]))
            unit = rows[0] / length
            triangle.append(np.einsum("rgn,crgn->cgn", unit, rows))
            rows = rows[1:] - triangle[-1][1:, None] * unit
            logs = logs + (LOG_ROOT_TWO_PI - np.log(length)).sum(axis=0)
        return logs, triangle, rows.reshape(len(rows), -1, size)


class Solved(NamedTuple):
    """Rows of a triangle, each of which makes a standard normal of the unknowns. The last axis runs over points."""

    log_integral: Array
    of_blocks: list[list[Array]]
    of_coefficients: Array


class LinearNormals:
    def __init__(self, layer: Layer, unknowns: Mapping[str, Unknown], budget: Budget) -> None:
        self._coefficients, self._budget = layer.shared, budget
        plates = [*plates_of(layer.groups, unknowns), Plate({}, 1, stack_factors([Group([], layer.factors)], [0]), [])]
        self._blocks = [_Block(plate, layer.shared) for plate in plates if plate.factors]
        #: The block and the group of each effect that has a name.
        self._places = {
            name: (position, group)
            for position, block in enumerate(self._blocks)
            for group, names in enumerate(block.plate.members)
            for name in names
        }
        self.names = {*layer.shared, *self._places}
        width = len(layer.shared) + 1
        self._height = max(width, sum(block.shape[1] * block.shape[2] for block in self._blocks))
        #: The numbers that one point takes.
        self.entries = self._height * width + sum(int(np.prod(block.shape)) for block in self._blocks)
        steps = sum(np.prod(block.shape) * (1 + len(block.plate.effects)) for block in self._blocks)
        self._cost = _ENTRY_COST * (steps + self._height * width * (1 + width / 10)) + _POINT_COST

    def log_integral(self, values: Values, size: int) -> Array:
        found = np.empty(size)
        for part in blocks(size, self.entries):
            own = {name: value[part] for name, value in values.items()}
            found[part] = self.solve(own, part.stop - part.start).log_integral
        return found

    def solve(self, values: Values, size: int) -> Solved:
        width = len(self._coefficients)
        left, total, start, triangles = np.zeros((width + 1, self._height, size)), np.zeros(size), 0, []
        for block in self._blocks:
            logs, triangle, rows = block.eliminated(values, size)
            left[[*block.shared, width], start : start + rows.shape[1]] = rows
            total, start = total + logs, start + rows.shape[1]
            triangles.append(triangle)
        is_sound = np.isfinite(left).all(axis=(0, 1))
        left[..., ~is_sound] = 0.0
        last = upper_triangle(left.T).transpose(1, 2, 0)
        diagonal = np.abs(np.diagonal(last).T)
        total += (LOG_ROOT_TWO_PI - np.log(diagonal[:-1])).sum(axis=0) - 0.5 * np.square(diagonal[-1])
        self._budget.spend(self._cost * size + _CALL_COST * (2 + len(self._blocks)))
        return Solved(np.where(is_sound, total, -np.inf), triangles, last)

    def loadings(self, solved: Solved, weights: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """A weighted sum of the unknowns: its mean, and its loading on the standard normal of each unknown's row."""
        shared, loadings = [weights.get(name, 0.0) for name in self._coefficients] + [0.0], {}
        for position, group in dict.fromkeys(self._places[name] for name in weights if name in self._places):
            block = self._blocks[position]
            names, columns = block.plate.members[group], [*block.shared, -1]
            own = [weights.get(name, 0.0) for name in names] + [shared[at] for at in columns]
            for name, rows in zip(names, solved.of_blocks[position], strict=True):
                loadings[name], own = _substituted(own, rows[:, group])
            for at, weight in zip(columns, own, strict=True):
                shared[at] = weight
        for at, name in enumerate(self._coefficients):
            loadings[name], shared = _substituted(shared, solved.of_coefficients[at, at:])
        return shared[0], loadings


def _substituted(weights: list[Any], row: Array) -> tuple[Any, list[Any]]:
    """Write the first unknown in terms of its row's normal and of the unknowns after it."""
    loading = weights[0] / row[0]
    return loading, [weight - loading * entry for weight, entry in zip(weights[1:], row[1:], strict=True)]
