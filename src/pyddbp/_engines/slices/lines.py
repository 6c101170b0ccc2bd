"""All lines side by side at one fineness: their masses and values in each slice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from pyddbp._engines.slices.chain import LineCells
from pyddbp._engines.slices.formulas import NodeFormulas
from pyddbp._engines.slices.line import Line, Partition
from pyddbp._engines.slices.readout import CellPosterior
from pyddbp._engines.slices.slicing import Dependence, Slices, Slicing
from pyddbp._errors import Unsuited
from pyddbp._kernels.survey import normal_masses
from pyddbp._language.core import Form, Number
from pyddbp._laws.copulas import FARTHEST_SCORE
from pyddbp._laws.inversion import normal_score
from pyddbp._types import Array

#: The last stretch of a tail begins at this probability.
_FAR = 1e-13
#: A cell's density is taken as level if one of its neighbours is wider than another by more than this factor.
_MOST_UNEVEN = 400.0
#: A cell's values are the quadratic through Gauss's three points.
_NODES = np.sqrt(0.6) * np.array([-1.0, 0.0, 1.0])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


class PortfolioLines:
    """The members of each joint come first, in order. After the last line, one cell holds what the causes add."""

    def __init__(
        self,
        lines: Sequence[Line],
        partitions: Sequence[Partition],
        dependences: Sequence[Dependence],
        slicing: Slicing,
        formulas: NodeFormulas,
    ) -> None:
        self._lines, self._dependences, self._slicing, self._formulas = lines, dependences, slicing, formulas
        self.partitions = partitions
        self.starts = np.cumsum([0, *(len(own.lows) for own in partitions), 1])
        self._by_name = {line.name: (line, own) for line, own in zip(lines, partitions, strict=True)}
        self.size = int(self.starts[-1])
        spans = [slice(*ends) for ends in pairwise(self.starts.tolist())]
        self.spans: dict[str | None, slice] = dict(zip([*(line.name for line in lines), None], spans, strict=True))
        self.lows, self.highs = (np.concatenate([*(own[side] for own in partitions), [0.0]]) for side in (2, 3))
        self._likelihood = np.concatenate([*(own.likelihood for own in partitions), [1.0]])
        self._shapes = _shapes(self.lows, self.highs, np.concatenate([*(own.is_first for own in partitions), [True]]))
        self._is_seen = any(line.is_seen for line in lines)
        self._priors = np.ones((1, self.size))
        for line, partition, span in zip(lines, partitions, spans, strict=False):
            if line.is_fixed:
                self._priors[:, span] = line.masses(partition, formulas.evaluator({}), 1)[0]
        #: Each joint's cell bounds before its mixing value is taken out, where no cause moves them.
        self._unlinked: dict[int, Array] = {}
        self._fixed_values: dict[tuple[str | None, Form], Array] = {}

    def cells(self, values: Array, step: float) -> LineCells:
        line_of = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return LineCells(self.starts, np.lexsort((values[:, 0], line_of)), *self._shapes, step)

    def values(self, addends: Mapping[str | None, Form], causes: Mapping[str, Array]) -> Array:
        """[1 or slices, cells, 3]: the coefficients of what each cell adds."""
        given = {name: values[:, None, None] for name, values in causes.items()}
        parts = {name: self.values_of(name, form, given) for name, form in addends.items()}
        found = np.zeros((max(map(len, parts.values()), default=1), self.size, 3))
        for name, part in parts.items():
            found[:, self.spans[name]] = part
        return found

    def values_of(self, name: str | None, form: Form, causes: Mapping[str, Array]) -> Array:
        if (name, form) in self._fixed_values:
            return self._fixed_values[name, form]
        lows, highs = self.lows[self.spans[name], None], self.highs[self.spans[name], None]
        points = lows + (highs - lows) * (0.5 + 0.5 * _NODES)
        at_nodes = self._formulas.evaluator({**causes, name or "": points})(form) + np.zeros((1, *points.shape))
        if not np.isfinite(at_nodes).all():
            raise Unsuited
        # Less the middle value, so that a level cell has exactly no width.
        found = (at_nodes - at_nodes[..., 1:2]) @ _TO_COEFFICIENTS
        found[..., 0] = at_nodes[..., 1]
        if len(found) == 1 and all(len(values) > 1 for values in causes.values()):
            self._fixed_values[name, form] = found
        return found

    def is_far(self, name: str | None) -> Array:
        """Whether each of a line's cells lies in the last stretch of a tail."""
        masses = self._priors[0, self.spans[name]]
        return np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1]) < _FAR

    def posterior(self, name: str, sums: Array) -> CellPosterior | None:
        """None for a line whose many separate values are spread over intervals."""
        line, partition = self._by_name[name]
        if line.is_smoothed:
            return None
        lows, highs, masses = partition.lows, partition.highs, sums[self.spans[name], 0]
        if partition.is_pinned:
            lows = highs = 0.5 * (lows + highs)
        return CellPosterior(lows, highs, masses, partition.is_first)

    def masses(self, slices: Slices) -> tuple[Array, Array]:
        """[slices, cells] given the evidence on single lines, and the log of that evidence's chance in each slice."""
        size, value_of = len(slices.log_weights), self._formulas.evaluator(slices.causes)
        masses, first = self._priors.repeat(size, axis=0), 0
        for line, partition in zip(self._lines, self.partitions, strict=True):
            if not line.is_fixed:
                own, row = line.masses(partition, value_of, size)
                masses[:, self.spans[line.name]] = own[row]
        for dependence in self._dependences:
            self._join(masses, slices, dependence, first)
            first += len(dependence.members)
        if not self._is_seen:
            return masses, np.zeros(size)
        masses *= self._likelihood
        chances = np.add.reduceat(masses, self.starts[:-1], axis=1)
        masses /= np.repeat(np.where(chances > 0, chances, 1.0), np.diff(self.starts), axis=1)
        return masses, np.log(chances).sum(axis=1)

    def _join(self, masses: Array, slices: Slices, dependence: Dependence, first: int) -> None:
        """Turn the margins' masses into those given the mixing value and the factors."""
        (joint, members, indices, factors), copula = dependence, dependence.joint.copula
        assert copula is not None
        starts = self.starts[first : first + len(members) + 1]
        span, starts = slice(starts[0], starts[-1]), starts - starts[0]
        signs = np.repeat([copula.sign(index) for index in indices], np.diff(starts))
        if (unlinked := self._unlinked.get(first)) is None:
            shape = 0.0 if joint.shape is None else self._formulas.evaluator(slices.causes)(joint.shape)
            is_fixed = all(line.is_fixed for line in self._lines[first : first + len(members)])
            margins = masses[: 1 if is_fixed else None, span]
            scores = np.hstack([_upper_scores(margins[:, start:stop]) for start, stop in pairwise(starts)])
            unlinked = copula.unlink(signs * scores, np.reshape(shape, (-1, 1)) if np.ndim(shape) else shape)
            if is_fixed and isinstance(joint.shape, Number | None):
                self._unlinked[first] = unlinked
        bounds = unlinked if joint.shape is None else signs * copula.unmix(unlinked, slices.values[joint][:, None])
        bounds[:, starts[1:] - 1] = np.inf
        means = slices.scores[:, self._slicing.factor_axes[joint]] @ factors.loadings.T
        normal_masses(np.ascontiguousarray(bounds), span.start + starts, means, factors.own_sds, masses)


def _shapes(lows: Array, highs: Array, is_first: Array) -> tuple[Array, Array]:
    """`LineCells.neighbours` and `LineCells.shapes`: the quadratic density that gives three cells their masses."""
    first = np.arange(len(lows)) - 1 + is_first - np.append(is_first[1:], True)
    around = (np.arange(3)[:, None] + first).clip(0, len(lows) - 1)
    widths, stretch = (highs - lows)[around], is_first.cumsum()[around]
    is_shaped = (stretch[0] == stretch[2]) & (around[2] - around[0] == 2)
    is_shaped &= widths.max(axis=0) < _MOST_UNEVEN * widths.min(axis=0)
    t = 2 * (np.vstack([lows[around], highs[around[2]]]) - lows) / (highs - lows) - 1
    # Divided differences of the distribution function, for a unit mass in each of the three cells in turn.
    heights = np.eye(3)[..., None] / np.diff(t, axis=0)
    second = np.diff(heights, axis=1) / (t[2:] - t[:2])
    third = (second[:, 1] - second[:, 0]) / (t[3] - t[0])
    shapes = 4 * np.array([second[:, 0] - third * t[:3].sum(axis=0), third])
    return np.where(is_shaped, first, -1), np.ascontiguousarray(shapes.transpose(2, 0, 1))


def _upper_scores(masses: Array) -> Array:
    below, above = masses.cumsum(axis=1), np.zeros_like(masses)
    above[:, :-1] = masses[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return normal_score(below, above).clip(-FARTHEST_SCORE, FARTHEST_SCORE)
