"""Choose the directions to integrate along, and the centres to draw from across them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.sampler.lines.crossings import Evidence, LinePoints, Path
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._errors import Unsuited
from pyddbp._types import Array

#: Points at which gradients are taken: fewer for many inputs, since each costs as their number squared.
_GRADIENT_POINTS, _LEAST_GRADIENT_POINTS, _GRADIENT_WORK = 128, 8, 1e6
#: A direction is turned away from some inputs only if this much of it is left.
_WORTH_KEEPING = 0.25
#: A cosine below this counts as lying across a direction, which is turned this many times to avoid that.
_ACROSS, _TURNS = 0.1, 16
#: Lines give up if the inner direction moves the evidence this much less than they do, at this share of points.
_SHARP, _MOST_SHARP = 0.01, 0.03
#: A quick search may differ from a careful one by this share of rtol, in the weight that it gives all points.
QUICK_ENOUGH = 0.05


class Drawn(NamedTuple):
    """The values of some steps at points that meet the evidence, the log of their likelihood, and the work done."""

    values: list[Array]
    logs: Array | float
    work: float


class Aim(NamedTuple):
    """Unit vectors in the scores. `outer` is zero if there are no lines, and `inner` None if there is no evidence."""

    outer: Array
    inner: Array | None
    #: How much each input moves what is asked and what is seen.
    reach: Array


class Lines:
    """Lines along an `outer` direction. At each of their points, a move along an `inner` one meets the evidence.

    They are drawn in the coordinates of `basis`, which lies across them.
    """

    def __init__(self, posterior: ScorePosterior, outputs: Sequence[int], aimed: Aim) -> None:
        outer, inner, reach = aimed
        self._posterior, loadings = posterior, posterior.loadings
        #: How the scores move along a line, apart from the inner direction.
        self._inner = np.zeros_like(outer) if inner is None else inner
        self._overlap = float(outer @ self._inner)
        slopes = _slopes(loadings, outer - self._overlap * self._inner), _slopes(loadings, self._inner)
        self._path = Path(posterior, [*outputs, *([] if posterior.weight is None else [posterior.weight])], slopes)
        self._evidence = None if inner is None else Evidence(posterior, slopes)
        self.basis = _across(outer, self._inner, self._path.is_inner, loadings, reach)
        self._inner_row = self._inner @ self.basis
        self._loadings = loadings @ (self.basis - np.outer(self._inner, self._inner_row))
        self.outer, self.has_evidence, self.is_careful = outer, inner is not None or posterior.weight is not None, True
        self.jumps_across = self._path.jumps_across or bool(self._evidence and self._evidence.jumps_across)
        self.jumps_along = self._path.jumps_along or bool(self._evidence and self._evidence.jumps_along)

    def learn(self, white: Array, along: Array) -> None:
        """Try the quick search beside the careful one, and keep it if it does as well."""
        if self._evidence:
            self._evidence.learn(LinePoints(self._normals(white), np.zeros((1, white.shape[1]))))
            self.is_careful = not self.haste(white, along, 0.0) < QUICK_ENOUGH * self._posterior.settings.rtol

    def haste(self, white: Array, along: Array, log_ratio: Array | float) -> float:
        """The share of the weight that a quick search gets wrong on these lines."""
        if self._evidence is None:
            return 0.0
        points, weights = LinePoints(self._normals(white), along), np.exp(log_ratio - 0.5 * along**2)
        self._evidence.require_sight(points)
        careful, quick = (self._evidence.meet(points, None, mode).likelihood * weights for mode in (True, False))
        return float(np.nansum(np.abs(careful - np.nan_to_num(quick))) / (np.nansum(careful) or 1.0))

    def draw(self, white: Array, along: Array) -> Drawn:
        normals, inner, work = self._normals(white), 0.0, 0.0
        logs: Array | float = 0.0
        if self._evidence:
            scores = self._inner_row @ white + self._overlap * along if self._path.is_inner else None
            inner, likelihood, work = self._evidence.meet(LinePoints(normals, along), scores, self.is_careful)
            logs = np.log(likelihood)
        values = self._path(self._path.start(normals), along, inner)
        if self._posterior.weight is not None:
            logs = logs + np.log(values.pop())
        return Drawn(values, logs, work + self._path.cost * along.size + 0.1 * self._loadings.size * white.shape[1])

    def axes(self) -> Array:
        """A row for each input that varies across the lines: the unit vector across them that moves it most."""
        rows = self._posterior.loadings @ self.basis
        sizes = np.linalg.norm(rows, axis=1)
        kept = sizes > 0.05 * np.linalg.norm(self._posterior.loadings, axis=1)
        return rows[kept] / sizes[kept, None]

    def _normals(self, white: Array) -> Array:
        normals, offsets = self._loadings @ white, self._posterior.offsets
        return np.add(normals, offsets[:, None], out=normals) if offsets.any() else normals


def aim(
    posterior: ScorePosterior,
    target: int | None,
    tests: Sequence[int],
    keeps_target: bool = True,
    scores: Array | None = None,
) -> Aim:
    """The outer direction, which moves the target most, and the inner one, which moves the evidence most.

    With `keeps_target`, the inner direction leaves the target alone if it can: the target's whole density is then
    smooth on every line. Gradients are taken at `scores`, or else at draws from the prior.
    """
    loadings = posterior.loadings
    count = int(np.clip(_GRADIENT_WORK / len(loadings) ** 2, _LEAST_GRADIENT_POINTS, _GRADIENT_POINTS))
    if scores is None:
        scores = np.random.default_rng(0).standard_normal((loadings.shape[1], count))
    scores = scores[:, :: max(scores.shape[1] // count, 1)]
    outer, inner, of_tests = np.zeros(len(scores)), None, np.zeros(scores.shape)
    reach = np.zeros(len(loadings))
    if tests:
        for is_last in (False, True):
            gradients = posterior.gradients(tests, scores)
            of_tests = loadings.T @ gradients[0]
            inner = _clear_of(
                _leading(loadings.T @ np.hstack(list(gradients))), loadings[_idle(posterior, tests, gradients)]
            )
            if not is_last:
                scores = _moved_to_evidence(posterior, scores, inner)
        reach = _typical(np.hstack(list(gradients)))
    if target is None:
        return Aim(outer, inner, reach)
    gradients, own = posterior.gradients([target], scores), posterior.rows_of(target)
    of_target = loadings.T @ gradients[0]
    if inner is not None:
        inner = _clear_of(inner, loadings[own]) if keeps_target else inner
        # Most of what a move does to the evidence is undone along the inner direction: all of it, for an equation.
        undone = (inner @ of_target) / (inner @ of_tests) * (0.7 if posterior.equation is None else 1.0)
        of_target = of_target - np.nan_to_num(undone, posinf=0.0, neginf=0.0) * of_tests
        if posterior.equation is not None:
            of_target -= np.outer(inner, inner @ of_target)
    outer = _clear_of(_leading(of_target), loadings[_idle(posterior, [target], gradients)])
    if not outer.any():
        raise Unsuited
    if inner is not None and (posterior.equation is not None or len(tests) > 1):
        # Where the line alone moves the evidence, the likelihood is a spike that may lie between all points.
        is_sharp = np.abs(inner @ of_tests) < _SHARP * np.abs(outer @ of_tests)
        if is_sharp.mean() > _MOST_SHARP:
            raise Unsuited
    return Aim(outer, inner, reach + _typical(gradients[0]))


def _moved_to_evidence(posterior: ScorePosterior, scores: Array, inner: Array) -> Array:
    """Gradients matter where the evidence holds, which may be far from where the prior lies."""
    own, along = inner @ scores, np.zeros((1, scores.shape[1]))
    across, slopes = scores - np.outer(inner, own), _slopes(posterior.loadings, inner)
    points = LinePoints(posterior.offsets[:, None] + posterior.loadings @ across, along)
    met = Evidence(posterior, (0 * slopes, slopes)).meet(points, own[None], True)
    return across + np.outer(inner, np.where(met.likelihood > 0, met.inner, own))


def _typical(gradients: Array) -> Array:
    """The root mean square of each row, once every column has the same length."""
    return np.sqrt(np.square(_units(gradients)).mean(axis=1))


def _units(columns: Array) -> Array:
    columns = np.nan_to_num(columns / np.abs(columns).max(axis=0))
    return np.nan_to_num(columns / np.linalg.norm(columns, axis=0))


def _leading(gradients: Array) -> Array:
    """The direction that these columns share most, whatever their lengths and signs; zero if all are."""
    if not (units := _units(gradients)).any():
        return np.zeros(len(units))
    is_wide = len(units) < units.shape[1]
    direction = np.linalg.eigh(units @ units.T if is_wide else units.T @ units)[1][:, -1]
    direction = direction if is_wide else units @ direction
    # A column across the direction would be a jump between lines, so the mean log of the squared cosines is raised.
    direction = direction / np.linalg.norm(direction) + _ACROSS * units[:, np.abs(direction @ units).argmin()]
    for _ in range(_TURNS):
        cosines = direction @ units / np.linalg.norm(direction)
        pull = units @ (cosines / (cosines**2 + _ACROSS**2)) / np.count_nonzero(units.any(axis=0))
        direction = direction / np.linalg.norm(direction) + 0.3 * pull
    return direction / np.linalg.norm(direction) * (1.0 if direction @ units.sum(axis=1) >= 0 else -1.0)


def _idle(posterior: ScorePosterior, steps: Sequence[int], gradients: Array) -> list[int]:
    """The inputs that act on these steps only by jumps, as a count does. A line should not move them."""
    rows = sorted({row for step in steps for row in posterior.rows_of(step)})
    return [row for row in rows if not gradients[:, row].any()]


def _clear_of(direction: Array, rows: Array) -> Array:
    """The nearest direction that leaves these inputs alone, if there is one near enough."""
    if not len(rows):
        return direction
    rest = direction - np.linalg.lstsq(rows, rows @ direction, rcond=1e-9)[0]
    size = np.linalg.norm(rest)
    return rest / size if size > _WORTH_KEEPING else direction


def _slopes(loadings: Array, direction: Array) -> Array:
    slopes = loadings @ direction
    return np.where(np.abs(slopes) > 1e-10 * np.linalg.norm(loadings, axis=1), slopes, 0.0)


def _across(outer: Array, inner: Array, needs_inner: bool, loadings: Array, reach: Array) -> Array:
    """An orthonormal basis across the outer direction. Sobol's first coordinates are its best, so it goes by size.

    The inner direction leads it if the outputs move along that, and is left out if they do not.
    """
    given = [own for own in (outer, inner) if own.any()]
    if len(given) == 2 and abs(outer @ inner) > 1 - 1e-12:
        given.pop()
    sizes = reach * np.linalg.norm(loadings - np.outer(loadings @ outer, outer), axis=1)
    # An input that only jumps has no reach, and may well matter most.
    order = np.argsort(np.where(reach > 0, -sizes, -np.inf), kind="stable")
    basis = np.linalg.qr(np.vstack((*given, loadings[order])).T, mode="complete")[0]
    basis = basis[:, int(outer.any()) if needs_inner else len(given) :]
    # One coordinate is kept even if it moves nothing, so that there is always something to draw.
    return basis if basis.shape[1] else np.zeros((len(outer), 1))
