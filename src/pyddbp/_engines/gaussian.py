"""A shortcut for "auto": linear Gaussian questions have closed forms."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._errors import impossible_evidence
from pyddbp._language import core
from pyddbp._language.question import Exactly, Question
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import from_cells, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import ROUNDING, slack
from pyddbp._types import Array

#: The loadings are dense, so nodes times draws must stay small.
_MOST_LOADINGS = 4_000_000
#: Cells reach this many deviations, beyond which less than 1e-23 lies.
_REACH = 10
_BEYOND = float(ndtr(-_REACH))
#: The relative rounding of a few operations.
_EPSILON = 1e-15
#: A finding that others imply must agree with them to this share of its size, as one typed to ten digits does.
_AGREEMENT = 1e-9
#: A bound on the error of the curve through cells one deviation wide. It falls at least as their width cubed.
_CURVE_ERROR = 2e-3
_LINEAR = frozenset({core.Number, core.Ref, core.Member, core.Draw, "Normal", core.Call, "add", "neg", "mul", "div"})


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    if (model := LinearGaussian.of(question, settings.max_memory)) is None:
        return None
    reason = "the model is linear and Gaussian, so the answer has a closed form"
    return Plan("gaussian", reason, lambda: model.solve(settings.rtol), is_exact=True)


class _NotGaussian(Exception):
    pass


class LinearGaussian:
    """Each node as a vector: its mean, then its loading on each independent standard normal."""

    def __init__(self, question: Question, draws: int) -> None:
        self._question, self._width, self._used = question, draws + 1, 1
        self._nodes: dict[str, Array] = {}
        self._joints: dict[core.Joint, Array] = {}
        self._joint_axes: list[slice] = []
        for name, form in question.definitions.nodes.items():
            self._nodes[name] = self._vector(form)

    @classmethod
    def of(cls, question: Question, max_memory: int) -> LinearGaussian | None:
        definitions = question.definitions
        if definitions.observations or definitions.labels:
            return None
        if not all(isinstance(finding, Exactly) for finding in question.evidence.values()):
            return None
        if not all(core.contents(form).kinds <= _LINEAR for form in definitions.nodes.values()):
            return None
        parts = [part for form in definitions.nodes.values() for part in core.walk(form)]
        joints = {part.joint for part in parts if type(part) is core.Member}
        if any(joint.copula for joint in joints):
            return None
        draws = list(map(type, parts)).count(core.Draw) + sum([len(joint.margins) for joint in joints])
        try:
            return (
                cls(question, draws) if draws * len(definitions.nodes) <= min(_MOST_LOADINGS, max_memory / 32) else None
            )
        except _NotGaussian:
            return None

    def _fresh(self, count: int) -> slice:
        self._used += count
        return slice(self._used - count, self._used)

    def _vector(self, form: core.Form) -> Array:
        if isinstance(form, core.Ref):
            return self._nodes[form.name]
        if isinstance(form, core.Call):
            return self._combined(form)
        vector = np.zeros(self._width)
        if isinstance(form, core.Number):
            vector[0] = form.value
        elif isinstance(form, core.Member):
            if form.joint not in self._joints:
                self._joints[form.joint] = self._loadings(form.joint)
            vector += self._vector(form.joint.margins[form.index]) + self._joints[form.joint][form.index]
        else:
            assert isinstance(form, core.Draw)
            mean, sd = map(self._vector, form.parameters)
            if np.count_nonzero(sd[1:]) or not sd[0] > 0:
                raise _NotGaussian
            vector += mean
            vector[self._fresh(1)] = sd[0]
        return vector

    def _loadings(self, joint: core.Joint) -> Array:
        assert joint.matrix is not None
        spreads = np.sqrt(np.diag(joint.matrix))
        scale = np.where(spreads > 0, spreads, 1.0)
        variances, axes = np.linalg.eigh(joint.matrix / np.outer(scale, scale))
        loadings = np.zeros((len(spreads), self._width))
        self._joint_axes.append(own := self._fresh(len(spreads)))
        loadings[:, own] = spreads[:, None] * axes * np.sqrt(variances * (variances > _EPSILON * variances.sum()))
        return loadings

    def _combined(self, call: core.Call) -> Array:
        if call.operation == "add":
            total, size = np.zeros(self._width), np.zeros(self._width)
            for vector in map(self._vector, call.arguments):
                total, size = total + vector, np.maximum(size, np.abs(vector))
            return total * (np.abs(total) > ROUNDING * size)
        if call.operation == "neg":
            return -self._vector(call.arguments[0])
        left, right = map(self._vector, call.arguments)
        if call.operation == "mul" and not left[1:].any():
            left, right = right, left
        if right[1:].any() or (call.operation == "div" and not right[0]):
            raise _NotGaussian
        return left * right[0] if call.operation == "mul" else left / right[0]

    def solve(self, rtol: float) -> Answer:
        question = self._question
        seen = {name: finding.value for name, finding in question.evidence.items() if isinstance(finding, Exactly)}
        names = list(dict.fromkeys([*seen, *question.query]))
        vectors = np.array([self._nodes[name] for name in names]).reshape(len(names), self._width)
        # The largest number that went into each entry, which sets its rounding. A joint's axes share theirs.
        sizes = np.abs(vectors)
        for axes in self._joint_axes:
            sizes[:, axes] = sizes[:, axes].max(axis=1, keepdims=True)
        log_evidence = sum(_eliminate(vectors, sizes, row, *pair) for row, pair in enumerate(seen.items()))
        sizes[:, 1:][vectors[:, 1:] == 0] = 0.0
        noise = _EPSILON * _lengths(sizes)
        means, loadings, shared_error = vectors[:, 0], vectors[:, 1:], 0.0
        for row in range(len(seen)):
            if sd := float(_lengths(loadings[row])):
                direction, score = loadings[row] / sd, -means[row] / sd
                log_evidence -= 0.5 * score**2 + math.log(sd) + 0.5 * math.log(2 * math.pi)
                shared_error = max(shared_error, noise[row] / sd)
                shared = loadings @ direction
                means += shared * score
                loadings -= np.outer(shared, direction)
        found = dict(
            zip(names, zip(means.tolist(), _lengths(loadings).tolist(), noise.tolist(), strict=True), strict=True)
        )
        found |= {name: (value, 0.0, 0.0) for name, value in seen.items()}
        marginals = {name: count_error(_normal(*found[name], rtol), shared_error) for name in question.query}
        return Answer("gaussian", marginals, float(log_evidence))


def _eliminate(vectors: Array, sizes: Array, row: int, name: str, value: float) -> float:
    """Solve one finding for the draw that weighs most in it, and return the log of that change of variable.

    The row is left as that draw's own prior, with loadings of at most 1. Conditioning on such rows loses no digits,
    however vague a prior is, and a finding that earlier ones imply is left with no loading at all.
    """
    own = vectors[row]
    own[0], sizes[row, 0] = own[0] - value, max(sizes[row, 0], abs(value))
    if not own[1:].any():
        if abs(own[0]) > _AGREEMENT * sizes[row, 0]:
            raise impossible_evidence([name])
        return 0.0
    draw = 1 + int(np.abs(own[1:]).argmax())
    pivot = own[draw]
    own /= pivot
    sizes[row] /= abs(pivot)
    others = np.flatnonzero((vectors[:, draw] != 0) & (np.arange(len(vectors)) != row))
    factors = vectors[others, draw, None]
    sizes[others] = grown = np.maximum(sizes[others], np.abs(factors) * sizes[row])
    left = vectors[others] - factors * own
    left[:, 1:] *= np.abs(left[:, 1:]) > ROUNDING * grown[:, 1:]
    vectors[others] = left
    return -math.log(abs(pivot))


def _lengths(loadings: Array) -> Array:
    return np.hypot.reduce(loadings, axis=-1, initial=0.0)


@cache
def _standard_cells(per_deviation: int) -> tuple[Array, Array]:
    edges = np.arange(-_REACH * per_deviation, _REACH * per_deviation + 1) / per_deviation
    lower = np.diff(ndtr(edges[edges <= 0]))
    return edges, np.concatenate([lower, lower[::-1]])


def _normal(mean: float, sd: float, noise: float, rtol: float) -> Marginal:
    """`noise` is the rounding in the mean and the deviation."""
    if sd <= slack(mean):
        # Floats cannot hold cells this narrow, so the deviation is lost.
        return count_error(from_points(np.array([mean]), np.ones(1), None), sd and sd / slack(mean))
    per_deviation = min(max(math.ceil((10 * _CURVE_ERROR / rtol) ** (1 / 3)), 5), 1000)
    edges, masses = _standard_cells(per_deviation)
    marginal = from_cells(mean + sd * edges, masses, beyond=(_BEYOND, _BEYOND), moments=(mean, sd * sd))
    return count_error(marginal, _CURVE_ERROR / per_deviation**3 + (noise + _EPSILON * abs(mean)) / sd)
