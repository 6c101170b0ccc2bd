"""A shortcut for "auto": linear Gaussian questions have closed forms."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.refinement.readout import point_marginal
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._errors import impossible_evidence
from pyddbp._language import core
from pyddbp._language.question import Exactly, Question
from pyddbp._results.build import from_cells
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The loadings are dense, so nodes times draws must stay small.
_MOST_LOADINGS = 4_000_000
_REACH = 10
#: A bound on the error of the curve through cells one deviation wide. It falls at least as their width cubed.
_CURVE_ERROR = 2e-3
_LINEAR = frozenset({"add", "neg", "mul", "div"})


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
        for name, form in question.definitions.nodes.items():
            self._nodes[name] = self._vector(form)

    @classmethod
    def of(cls, question: Question, max_memory: int) -> LinearGaussian | None:
        definitions = question.definitions
        if definitions.observations or definitions.labels:
            return None
        if not all(isinstance(finding, Exactly) for finding in question.evidence.values()):
            return None
        draws, joints = 0, set()
        for part in (part for form in definitions.nodes.values() for part in core.walk(form)):
            if isinstance(part, core.Member) and part.joint.copula is None:
                joints.add(part.joint)
            elif isinstance(part, core.Draw) and part.family.name == "Normal":
                draws += 1
            elif not isinstance(part, core.Number | core.Ref) and getattr(part, "operation", "") not in _LINEAR:
                return None
        draws += sum(len(joint.margins) for joint in joints)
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
        vector = np.zeros(self._width)
        if isinstance(form, core.Number):
            vector[0] = form.value
        elif isinstance(form, core.Member):
            if form.joint not in self._joints:
                self._joints[form.joint] = self._loadings(form.joint)
            vector += self._vector(form.joint.margins[form.index]) + self._joints[form.joint][form.index]
        elif isinstance(form, core.Draw):
            mean, sd = map(self._vector, form.parameters)
            if sd[1:].any() or not sd[0] > 0:
                raise _NotGaussian
            vector += mean
            vector[self._fresh(1)] = sd[0]
        else:
            assert isinstance(form, core.Call)
            vector = self._combined(form)
        return vector

    def _loadings(self, joint: core.Joint) -> Array:
        assert joint.matrix is not None
        spreads = np.sqrt(np.diag(joint.matrix))
        scale = np.where(spreads > 0, spreads, 1.0)
        variances, axes = np.linalg.eigh(joint.matrix / np.outer(scale, scale))
        loadings = np.zeros((len(spreads), self._width))
        loadings[:, self._fresh(len(spreads))] = spreads[:, None] * axes * np.sqrt(variances * (variances > 1e-12))
        return loadings

    def _combined(self, call: core.Call) -> Array:
        if call.operation == "add":
            total, size = np.zeros(self._width), np.zeros(self._width)
            for vector in map(self._vector, call.arguments):
                total, size = total + vector, np.maximum(size, np.abs(vector))
            return total * (np.abs(total) > 1e-14 * size)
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
        names = list(dict.fromkeys([*question.evidence, *question.query]))
        vectors = np.array([self._nodes[name] for name in names]).reshape(len(names), self._width)
        means, loadings = vectors[:, 0], vectors[:, 1:]
        priors, log_evidence = _lengths(loadings), 0.0
        for row, (name, finding) in enumerate(question.evidence.items()):
            assert isinstance(finding, Exactly)
            sd, surprise = float(_lengths(loadings[row])), finding.value - means[row]
            if sd > 1e-13 * priors[row]:
                direction = loadings[row] / sd
                log_evidence -= 0.5 * (surprise / sd) ** 2 + math.log(sd) + 0.5 * math.log(2 * math.pi)
                shared = loadings @ direction
                means += shared * (surprise / sd)
                loadings -= np.outer(shared, direction)
            elif abs(surprise) > 1e-9 * (abs(finding.value) + priors[row]):
                raise impossible_evidence([name])
            means[row] = finding.value
        sds = _lengths(loadings)
        found = dict(zip(names, zip(means.tolist(), (sds * (sds > 1e-13 * priors)).tolist(), strict=True), strict=True))
        return Answer("gaussian", {name: _normal(*found[name], rtol) for name in question.query}, float(log_evidence))


def _lengths(loadings: Array) -> Array:
    return np.hypot.reduce(np.abs(loadings), axis=-1, initial=0.0)


@cache
def _standard_cells(per_deviation: int) -> tuple[Array, Array]:
    edges = np.arange(-_REACH * per_deviation, _REACH * per_deviation + 1) / per_deviation
    lower = np.diff(ndtr(edges[edges <= 0]))
    return edges, np.concatenate([lower, lower[::-1]])


def _normal(mean: float, sd: float, rtol: float) -> Marginal:
    if sd <= 1e-13 * abs(mean):
        return point_marginal(np.array([mean]), np.ones(1), None)
    per_deviation = min(max(math.ceil((10 * _CURVE_ERROR / rtol) ** (1 / 3)), 5), 1000)
    (edges, masses), beyond = _standard_cells(per_deviation), float(ndtr(-_REACH))
    marginal = from_cells(mean + sd * edges, masses, beyond=(beyond, beyond), moments=(mean, sd * sd))
    marginal._error = _CURVE_ERROR / per_deviation**3 + 1e-15 * abs(mean) / sd
    return marginal
