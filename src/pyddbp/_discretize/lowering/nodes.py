"""Lower a question to a factor graph: nodes become terms, and evidence becomes likelihoods."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.factors.bound_laws import family_name
from pyddbp._discretize.factors.closed_forms import ClosedForm
from pyddbp._discretize.lowering.binary import WIDE, Style
from pyddbp._discretize.lowering.factor_graph import Branch, EvidenceFactor, FactorGraph
from pyddbp._discretize.lowering.joints import Conditionals
from pyddbp._discretize.lowering.terms import Term
from pyddbp._discretize.lowering.translate import Lowering, Translator, Use
from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._language.question import Between, Exactly, Finding, Question, Weights
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family import Family
from pyddbp._program.algebra import weight_of
from pyddbp._program.domain import COMPARISONS
from pyddbp._program.laws import as_law, is_atomless, refuse_draws
from pyddbp._program.linear import as_normal, named_addends
from pyddbp._program.merging import count_uses
from pyddbp._program.tails import domain_of

#: Likelihoods that share their parents are tabulated over this many wide variables without factorizing.
_MAX_UNFACTORIZED = 4
#: Undoing these can lose the digits by which a point mass is known. A numerical law maps its masses forwards.
_LEVELLING_OFF = ("pow", "expit", "ndtr")


def lower(question: Question, options: Lowering) -> FactorGraph:
    return _Builder(question, options).build()


class _Builder:
    def __init__(self, question: Question, options: Lowering) -> None:
        self._question, self._options = question, options
        self._translator = Translator(options)
        self._algebra, self._factorizer = self._translator.algebra, self._translator.factorizer
        self._differenced = _differenced(question.definitions) if options.style is Style.EXACT else set()
        self._seen: list[EvidenceFactor] = []
        self._normals: dict[core.Joint, Conditionals] = {}

    def build(self) -> FactorGraph:
        question, factorizer = self._question, self._factorizer
        wanted = set(question.query)
        needed = wanted.union(count_uses(question.definitions)) if question.evidence else wanted
        for name, form in self._ordered_nodes():
            factorizer.node = name
            self._translator.nodes[name] = term = self._node(form, question.evidence.get(name), name in needed)
            if name in wanted:
                factorizer.network.queries[name] = self._readable(factorizer.narrow(term))
        for name, observation in question.definitions.observations.items():
            factorizer.node = name
            branches = self._translator.branches(observation.form, Use.SEEN_MANY_TIMES)
            # One datum is averaged over cells, which takes a law that can be bound.
            branches = list(map(_in_closed_form, branches)) if len(observation.values) > 1 else branches
            self._seen.append(EvidenceFactor(name, tuple(branches), observation.values))
        self._add_likelihoods()
        return factorizer.network

    def _ordered_nodes(self) -> Iterator[tuple[str, core.Form]]:
        """Observed members of a joint go first: in a joint normal the others then depend on plain numbers."""
        nodes, evidence = self._question.definitions.nodes, self._question.evidence
        early = {
            name: form
            for name, finding in evidence.items()
            if isinstance(form := nodes[name], core.Member)
            and isinstance(finding, Exactly)
            and not core.names_in(form)
            and self._options.style is not Style.PUBLISHED
        }
        yield from early.items()
        yield from ((name, form) for name, form in nodes.items() if name not in early)

    def _readable(self, term: Term) -> Term:
        """An equal term whose distribution can be read from one variable's cells."""
        if term.variables is not None and len(term.variables) == 1:
            values = self._factorizer.network.variables[term.variables[0]].domain
            if values.values is not None or (term.direction and not values.step and not term.domain.step):
                return term if values.values is not None or term.domain.values is None else self._factorizer.store(term)
        return self._factorizer.store(term)

    def _node(self, form: core.Form, finding: Finding | None, needed: bool) -> Term:
        translator = self._translator
        if isinstance(form, core.Member) and form.joint.copula is None:
            return self._normal_member(form, finding)
        if isinstance(finding, Exactly) or (isinstance(finding, Between) and not needed):
            return self._apply(translator.branches(form, Use.SEEN_ONCE), finding, needed)
        term = translator.with_own_noise(form) if self._factorizer.node in self._differenced else translator.term(form)
        return term if finding is None else self._restrict(term, finding)

    def _normal_member(self, form: core.Member, finding: Finding | None) -> Term:
        joint, algebra = form.joint, self._algebra
        if joint not in self._normals:
            assert joint.matrix is not None
            self._normals[joint] = Conditionals(joint.matrix, self._factorizer)
        centre = self._translator.term(joint.margins[form.index])
        shift, sd = self._normals[joint].given_earlier(form.index)
        mean = algebra.call("add", centre, shift)
        if sd:
            branch = self._factorizer.drawn_from(FAMILIES["Normal"], [mean, algebra.constant(sd)])
        else:
            branch = self._factorizer.equal_to(mean)
        term = self._apply([branch], finding, needed=True)
        self._normals[joint].take(form.index, algebra.difference(term, centre))
        return term

    def _apply(self, branches: list[Branch], finding: Finding | None, needed: bool) -> Term:
        """The node's term, once the finding has been recorded."""
        drawn = all(branch.law for branch in branches)
        if isinstance(finding, Exactly) or (isinstance(finding, Between) and drawn and not needed):
            self._seen.append(EvidenceFactor(self._factorizer.node, tuple(branches), finding))
            return self._algebra.constant(finding.value if isinstance(finding, Exactly) else np.nan)
        term = self._translator.choose(branches)
        return term if finding is None else self._restrict(term, finding)

    def _restrict(self, term: Term, finding: Between | Weights) -> Term:
        node = self._factorizer.node
        self._translator.nodes[node] = term
        weight = self._translator.term(weight_of(core.Ref(node), finding))
        self._seen.append(EvidenceFactor(node, (self._factorizer.equal_to(weight),), None))
        return term

    def _add_likelihoods(self) -> None:
        factorizer = self._factorizer
        sharing = Counter(factorizer.wide_variables(*seen.terms) for seen in self._seen if not seen.is_deterministic)
        for seen in _pooled(self._seen):
            factorizer.node = seen.node
            wide, rows = factorizer.measure(*seen.terms)
            # As in a regression: an intermediate variable for each datum would make the cliques larger.
            repeated = 2 <= wide <= min(sharing[factorizer.wide_variables(*seen.terms)], _MAX_UNFACTORIZED)
            whole = repeated and rows <= WIDE**_MAX_UNFACTORIZED and all(branch.law for branch in seen.branches)
            if not whole and not any(term.per_datum for term in seen.terms):
                seen = replace(seen, branches=self._narrow_likelihood(seen))
            factorizer.network.likelihoods.append(seen)

    def _narrow_likelihood(self, seen: EvidenceFactor) -> tuple[Branch, ...]:
        factorizer = self._factorizer
        branches = [factorizer.narrow_branch(branch) for branch in seen.branches]
        wide = factorizer.measure(*(term for branch in branches for term in branch.terms))[0]
        if wide > 3 and len(branches) > 1 and isinstance(seen.seen, Exactly):
            return (factorizer.equal_to(factorizer.narrow(self._translator.choose(branches))),)
        # Coupling carries evidence best when it falls on one score.
        if self._options.style is Style.COUPLED and len(branches) == 1 and branches[0].law is None:
            return (replace(branches[0], arguments=(factorizer.argument(branches[0].arguments[0]),)),)
        return tuple(map(self._with_monotone_arguments, branches))

    def _with_monotone_arguments(self, branch: Branch) -> Branch:
        """A narrow likelihood of x * x has two peaks in x, and quadrature could miss one. In x * x it has one."""
        if branch.law is None or family_name(branch.law) == "Normal":
            return branch
        factorizer = self._factorizer
        arguments = [
            factorizer.store(term) if factorizer.measure(term) == (1, WIDE) and _turns(term) else term
            for term in branch.arguments
        ]
        return replace(branch, arguments=tuple(arguments))


def _differenced(definitions: core.Definitions) -> set[str]:
    """The normals from which something in their own mean is subtracted elsewhere, as in `measured - true`.

    Only as a sum of that mean and a variable for the noise can such a difference cancel exactly.
    """
    found = set()
    for call in (part for form in definitions.nodes.values() for part in core.walk(form) if type(part) is core.Call):
        if call.operation in COMPARISONS:
            call = core.Call("add", (call.arguments[0], core.Call("neg", call.arguments[1:])))
        factors = named_addends(call) if call.operation == "add" and len(call.arguments) <= 4 else {}
        for name, factor in factors.items() if min(factors.values(), default=0) < 0 else ():
            normal = as_normal(definitions.nodes[name])
            in_mean = named_addends(normal[0]) if normal else {}
            if any(factors.get(part, 0) * factor * own < 0 for part, own in in_mean.items()):
                found.add(name)
    return found


def _in_closed_form(branch: Branch) -> Branch:
    """The branch with a formula for its likelihood, unless it hides a draw or holds a compound sum."""
    if isinstance(branch.law, FormLaw) and core.Aggregate not in core.contents(branch.law.form).kinds:
        known = {str(position): term.domain for position, term in enumerate(branch.arguments)}
        with suppress(Unsuited):
            law = as_law(branch.law.form, refuse_draws, partial(domain_of, known=known), needs_tails=False)
            if is_atomless(law) or core.contents(law).kinds.isdisjoint(_LEVELLING_OFF):
                return replace(branch, law=ClosedForm(law))
    return branch


def _pooled(likelihoods: list[EvidenceFactor]) -> list[EvidenceFactor]:
    """Observed nodes that are draws from one law become one likelihood with many data."""
    pooled: list[EvidenceFactor] = []
    groups: dict[object, list[tuple[EvidenceFactor, float]]] = {}
    for seen in likelihoods:
        law = seen.branches[0].law
        if len(seen.branches) == 1 and isinstance(law, Family) and isinstance(seen.seen, Exactly):
            groups.setdefault((law, *seen.terms), []).append((seen, seen.seen.value))
        else:
            pooled.append(seen)
    for group in groups.values():
        members, values = zip(*group, strict=True)
        pooled += [replace(members[0], seen=np.array(values))] if len(group) > 3 else members
    return pooled


def _turns(term: Term) -> bool:
    return not term.direction and any(
        part.kind in ("pow", "abs", "mul") and not part.direction and part.arguments[0].domain.low < 0
        for part in term.schedule()
    )
