"""Forms as the sampler evaluates them: each draw is an object of its own, and each aggregate has a method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyddbp._aggregate.reduction import FormSolver
from pyddbp._engines.sampler.facts import FormTraits
from pyddbp._engines.sampler.joints import covariance_of, principal_components
from pyddbp._engines.sampler.laws import WholeLaw
from pyddbp._language.core import (
    Aggregate,
    Call,
    Covariate,
    Cut,
    Draw,
    Form,
    Joint,
    Member,
    Number,
    Ref,
    Switch,
    contents,
    is_random,
    walk,
    with_children,
)
from pyddbp._language.question import Between, Exactly, Finding, clear_of_ties
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.families.truncated import TruncatedFamily
from pyddbp._program.rewriting import choice_as_switch, split_scale

#: The most distributions to compute for one form, and the most severities to compute them for.
_FEW_ROWS, _FEW_SEVERITIES = 512, 8


class Rewriter:
    def __init__(self, facts: FormTraits, solve_form: FormSolver, rtol: float) -> None:
        self._facts, self._solve_form, self._rtol = facts, solve_form, rtol
        self.laws: dict[Form, WholeLaw] = {}
        #: Draws that have one value however often they appear.
        self.shared: set[Form] = set()

    def rewrite(self, form: Form, node: str) -> Form:
        match form := choice_as_switch(form):
            case Aggregate():
                return self._aggregate(form, node)
            case Cut() if self._facts.combinations(form) <= _FEW_ROWS:
                return self.whole(form, node)
        return with_children(form, lambda child: self.rewrite(child, node))

    def whole(self, form: Form, node: str, by_claims: Aggregate | None = None, draws_count: bool = False) -> Form:
        form, domain = replace(form), self._facts.domain(form)
        self.laws[form] = WholeLaw(form, node, self._solve_form, self._rtol, domain, by_claims, draws_count)
        return form

    def joint(self, joint: Joint, names: dict[int, str]) -> Joint:
        """A copy whose named margins can be read at a score."""
        margins = list(joint.margins)
        for index, name in names.items():
            margin = margins[index]
            if joint.copula is None:
                margins[index] = self._share(self.rewrite(margin, name))
            elif isinstance(margin, Draw) and not any(map(is_random, margin.parameters)):
                margins[index] = self.rewrite(margin, name)
            else:
                margins[index] = self.whole(margin, name)
        shape = None if joint.shape is None else self.rewrite(joint.shape, next(iter(names.values())))
        return replace(joint, margins=tuple(margins), shape=shape)

    def as_sums(self, joint: Joint, indices: Sequence[int]) -> list[Form]:
        """Members of a joint normal as sums of independent normals, which can be solved for even if it is singular."""
        factor = principal_components(covariance_of(joint)[np.ix_(indices, indices)])
        normals = [self._share(Draw(FAMILIES["Normal"], (Number(0.0), Number(1.0)))) for _ in factor.T]
        sums: list[Form] = []
        for index, row in zip(indices, factor, strict=True):
            kept = np.flatnonzero(np.abs(row) > 1e-12 * np.abs(row).max(initial=0.0))
            terms = (Call("mul", (Number(row[k]), normals[k])) for k in kept)
            sums.append(Call("add", (joint.margins[index], Number(0.0), *terms)))
        return sums

    def _share(self, form: Form) -> Form:
        self.shared.update(walk(form))
        return form

    def _aggregate(self, form: Aggregate, node: str) -> Form:
        facts = self._facts
        has_few_rows = facts.combinations(form) <= _FEW_ROWS
        scaled = None if has_few_rows else split_scale(form.severity, _varies, is_checked=True)
        if scaled and (form.kind == "sum" or facts.domain(scaled[0]).low >= 0):
            return self.rewrite(Call("mul", (scaled[0], replace(form, severity=scaled[1]))), node)
        count, severity = self._share(self.rewrite(form.count, node)), self.rewrite(form.severity, node)
        if has_few_rows or facts.combinations(form.severity) <= _FEW_SEVERITIES:
            return self.whole(form, node, Aggregate(form.kind, count, severity), draws_count=not has_few_rows)
        if form.kind == "largest" or not facts.is_atomless(severity):
            return Aggregate(form.kind, count, severity)
        # One claim stands apart, so that point evidence on the total can be solved for it.
        rest = Aggregate("sum", Call("add", (count, Number(-1.0))), severity)
        total = Call("add", (rest, self.rewrite(form.severity, node)))
        return Switch(Call("ne", (count, Number(0.0))), (1.0, 0.0), (total, Number(0.0)))


def _varies(form: Form) -> bool:
    return not contents(form).kinds.isdisjoint((Ref, Covariate))


def confined(form: Draw, finding: Between) -> Draw:
    """The draw, truncated to a range."""
    low, high = clear_of_ties(finding) if form.family.discrete else (finding.low, finding.high)
    return Draw(TruncatedFamily(form.family), (*form.parameters, Number(low), Number(high)))


def as_ranges(form: Form, value: float) -> list[tuple[Form, Finding]]:
    """Evidence on comparisons as ranges of the differences, which show how near a draw has come."""
    if (
        isinstance(form, Call)
        and (form.operation, value) in (("and", 1), ("or", 0))
        and all(map(_is_order, form.arguments))
    ):
        return [test for part in form.arguments for test in as_ranges(part, value)]
    if not _is_order(form) or value not in (0, 1):
        return [(form, Exactly(value))]
    assert isinstance(form, Call)
    difference = Call("add", (form.arguments[0], Call("neg", (form.arguments[1],))))
    if value:
        return [(difference, Between(-np.inf, 0.0, True, form.operation == "le"))]
    return [(difference, Between(0.0, np.inf, form.operation == "lt", True))]


def _is_order(form: Form) -> bool:
    return isinstance(form, Call) and form.operation in ("lt", "le")


def members_by_joint(nodes: dict[str, Form]) -> dict[Joint, dict[int, str]]:
    joints: dict[Joint, dict[int, str]] = {}
    for name, form in nodes.items():
        if isinstance(form, Member):
            joints.setdefault(form.joint, {})[form.index] = name
    return joints
