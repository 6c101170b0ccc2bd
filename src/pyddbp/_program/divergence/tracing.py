"""Trace every node of a question, and keep the divergences that its evidence leaves standing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from pyddbp._language import core
from pyddbp._language.core import Call, Form, Number
from pyddbp._language.question import Between, Exactly, Question
from pyddbp._program.divergence import rules, traces
from pyddbp._program.divergence.traces import NO_VALUES, UPPER, Divergence, Trace, union
from pyddbp._program.domain import Domain
from pyddbp._program.pruning import informed
from pyddbp._rounding import equal
from pyddbp._types import Array

#: The draw that stands for the position in a list, which all its columns share.
_POSITION = 1


def divergences(question: Question, domains: Mapping[str, Domain]) -> dict[str, list[Divergence]]:
    """Those of each queried node's two tails. `domains` are the nodes' own."""
    nodes, below_evidence = question.definitions.nodes, informed(question)
    joints = {form.joint for name in below_evidence if isinstance(form := nodes[name], core.Member)}
    # The draws that evidence bears on, and those among them whose tails it may thin.
    tracer, seen, thinned = _Tracer(domains), 0, 0
    for name, form in nodes.items():
        tracer.is_informed = name in below_evidence or (isinstance(form, core.Member) and form.joint in joints)
        trace, finding = tracer.trace(form), question.evidence.get(name)
        if finding is not None:
            # Evidence that a node is large says nothing against a draw that makes it so.
            ends = (finding.low, finding.high) if isinstance(finding, Between) else (0.0, 0.0)
            spared = union(one.cause for one in trace.tails if math.isinf(ends[one.kind]))
            seen, thinned = seen | trace.draws, thinned | (trace.draws & ~spared)
        tracer.nodes[name] = tracer.trace(Number(finding.value)) if isinstance(finding, Exactly) else trace
    thinned |= union(tracer.trace(data.form).draws for data in question.definitions.observations.values())
    return {
        name: [
            one._replace(is_proved=one.is_proved and not one.cause & seen)
            for one in tracer.nodes[name].tails
            if not one.cause & thinned
        ]
        for name in question.query
    }


class _Tracer:
    def __init__(self, domains: Mapping[str, Domain]) -> None:
        self._domains = domains
        self.nodes: dict[str, Trace] = {}
        #: Whether evidence bears on the present node's draws, and so may rule out any of their values.
        self.is_informed = False
        self._latest = _POSITION
        self._joints: dict[core.Joint, int] = {}

    def _fresh(self) -> int:
        self._latest <<= 1
        return self._latest

    def trace(self, form: Form) -> Trace:
        match form := _in_fewer_operations(form):
            case Number():
                return Trace(form, self._domains, 0, np.array([form.value]))
            case core.Covariate():
                return Trace(form, self._domains, _POSITION, traces.some_of(form.values))
            case core.Ref():
                return replace(self.nodes[form.name], form=form)
        parts = [self.trace(part) for part in core.children(form)]
        if (value := _certain_value(form, parts)) is not None:
            return self.trace(Number(value))
        own = 0 if isinstance(form, Call | core.Switch) else self._fresh()
        if isinstance(form, core.Member):
            own = self._joints.setdefault(form.joint, own)
        values, found = self._apply(form, parts, own)
        heaviest = sorted(found, key=lambda one: (one.kind > UPPER, one.order, not one.is_proved))[: traces.MOST_KEPT]
        return Trace(
            form,
            self._domains,
            own | union(part.draws for part in parts),
            NO_VALUES if own and self.is_informed else traces.some_of(values),
            [self._with_slope(one) for one in heaviest],
        )

    def _with_slope(self, one: Divergence) -> Divergence:
        """A form that is no fixed multiple of its cause becomes a cause itself, which later multiples refer to."""
        if not math.isnan(one.slope):
            return one
        return one._replace(cause=one.cause | self._fresh(), slope=1.0 if one.kind == UPPER else -1.0)

    def _apply(self, form: Form, parts: list[Trace], own: int) -> tuple[Array, Iterable[Divergence]]:
        match form:
            case Call():
                return traces.values_of_call(form.operation, parts), rules.of_call(form.operation, parts)
            case core.Draw():
                return traces.values_of_draw(form.family, parts), rules.of_draw(form.family, parts, own)
            case core.Lookup():
                return np.array(form.values)[form.probabilities.reshape(-1, len(form.values)).min(axis=0) > 0], ()
            case core.Switch():
                return _of_choice([self._gate(parts[0], key) for key in form.keys], parts[1:])
            case core.Mix():
                return _of_choice(parts[: len(form.weights)], parts[len(form.weights) :])
            case core.Cut():
                ends = parts[1].domain.high, parts[2].domain.low
                return NO_VALUES, [one for one in parts[0].tails if math.isinf(ends[one.kind])]
            case core.Member(joint, index) if joint.copula is None and joint.matrix is not None:
                reach = math.sqrt(joint.matrix[index, index]) * ndtri(traces.REACH)
                return np.add.outer(parts[0].values, [reach, -reach]), parts[0].tails
            case core.Member():
                return parts[0].values, [one._replace(cause=one.cause | own) for one in parts[0].divergences]
            case core.Aggregate():
                return NO_VALUES, rules.of_total(form.kind, *parts)
            case core.Total():
                return NO_VALUES, rules.of_total(form.kind, self.trace(Number(1.0)), parts[0])
            case core.Claims() | core.Pick():
                return NO_VALUES, rules.where_positive(parts[1].tails, parts[0])
        return NO_VALUES, parts[0].tails

    def _gate(self, selector: Trace, key: float) -> Trace:
        possible = selector.domain.values
        if possible is not None and not equal(possible, key).any():
            return self.trace(Number(0.0))
        test = Call("eq", (selector.form, Number(key)))
        return Trace(test, self._domains, selector.draws, 1.0 * equal(selector.values, key))


def _of_choice(gates: Sequence[Trace], branches: Sequence[Trace]) -> tuple[Array, list[Divergence]]:
    values, found = [NO_VALUES], []
    for gate, branch in zip(gates, branches, strict=True):
        if (gate.values > 0).any() and not gate.draws & branch.draws:
            values.append(branch.values)
        found += [one.bent(one.kind, one.order) for one in rules.where_positive(branch.divergences, gate)]
    return np.concatenate(values), found


def _certain_value(form: Form, parts: Sequence[Trace]) -> float | None:
    """That of a comparison which the ranges decide, or of a count that cannot vary."""
    if isinstance(form, Call) and form.operation in ("lt", "le"):
        left, right = (part.domain for part in parts)
        return 1.0 if left.high < right.low else 0.0 if left.low > right.high else None
    if isinstance(form, core.Draw) and form.family.discrete and all(part.is_constant for part in parts):
        mean, variance = form.family.moments(*(part.values[0] for part in parts)) or (0.0, math.inf)
        return None if variance else float(mean)
    return None


def _in_fewer_operations(form: Form) -> Form:
    match form:
        case Call("neg", (part,)):
            return Call("mul", (Number(-1.0), part))
        case Call("sqrt", (part,)):
            return Call("pow", (part, Number(0.5)))
        case Call("div", (part, divisor)):
            return Call("mul", (part, Call("pow", (divisor, Number(-1.0)))))
        case Call("pow", (Number(base), part)) if base > 0:
            return Call("exp", (Call("mul", (Number(math.log(base)), part)),))
        case Call("where", (test, yes, no)):
            return core.Switch(Call("not", (test,)), (0.0, 1.0), (yes, no))
    return form
