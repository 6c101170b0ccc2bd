"""A question as unknowns, the factors of their joint density, and the nodes that follow from them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._language.core import Call, Covariate, Draw, Entries, Form, Lookup, Member, Mix, Number, Ref, Switch
from pyddbp._language.folding import add, apply
from pyddbp._language.question import Between, Exactly, Finding, Question, clear_of_ties
from pyddbp._laws.families import FAMILIES
from pyddbp._program.algebra import column, mentions, of_records, substitute, times, weight_of
from pyddbp._program.domain import Domain
from pyddbp._program.laws import as_law, has_moving_atoms, is_atomless, outcomes, within
from pyddbp._program.pruning import ancestors
from pyddbp._program.rewriting import ONE, ZERO, choice_as_switch, fold_symmetric
from pyddbp._program.tails import domain_of

#: Names that the engine makes begin so, which no node's can.
HIDDEN = "\0"
STANDARD_NORMAL = Draw(FAMILIES["Normal"], (ZERO, ONE))
#: Formulas are written out where they are named, which can double their length at each node of a chain.
_LONGEST_FORMULA = 4000
#: A sum with this many covariates that are mostly zero is taken to code groups, one column for each.
_FEWEST_INDICATORS = 6
#: A gamma with this shape is a constant to five digits. With more, the terms of its log density cancel to noise.
_LARGEST_SHAPE = 1e9


class Unknown(NamedTuple):
    prior: Form
    #: The length of a list, and 0 for a single number.
    length: int
    domain: Domain
    is_discrete: bool
    #: The node or the observation that it is drawn in, for messages.
    node: str


class FitFactor(NamedTuple):
    """Independent records of one kind. Covariates, and unknowns that are lists, have an entry for each.

    The forms are a law and its value for "at", a law and two bounds for "between", and the factor itself for "weight".
    """

    kind: Literal["at", "between", "weight"]
    forms: tuple[Form, ...]
    records: int = 1
    #: -1 divides by the factor.
    power: float = 1.0

    def names(self) -> list[str]:
        return list(dict.fromkeys(name for form in self.forms for name in core.names_in(form)))

    def changed(self, change: Callable[[Form], Form]) -> FitFactor:
        return self._replace(forms=tuple(map(change, self.forms)))


class Fit:
    """Raises `Unsuited`. A node is in `unknowns` or in `nodes`, whose forms name only unknowns and other such nodes."""

    def __init__(self, question: Question) -> None:
        self.unknowns: dict[str, Unknown] = {}
        self.factors: list[FitFactor] = []
        self.nodes: dict[str, Form] = {}
        self.domains: dict[str, Domain] = {}
        self._formulas: dict[str, Form] = {}
        self._normals: dict[core.Joint, list[Form]] = {}
        definitions, evidence = question.definitions, question.evidence
        seen = [definitions.nodes[name] for name in evidence] + [own.form for own in definitions.observations.values()]
        causes = ancestors(definitions, [name for form in seen for name in core.names_in(form)])
        for name, form in definitions.nodes.items():
            if name in causes or name in evidence:
                self._add_informed(name, form, evidence.get(name), name in causes)
            else:
                self.nodes[name] = form
        for name, own in definitions.observations.items():
            law = self._law(substitute(own.form, self._formulas), name, len(own.values))
            self._add_records(FitFactor("at", (law, column(own.values)), len(own.values)))

    def domain(self, form: Form) -> Domain:
        for name in core.names_in(form):
            if name not in self.domains:
                self.domains[name] = self.domain(self.nodes[name])
        return domain_of(form, self.domains)

    def _add_informed(self, name: str, form: Form, finding: Finding | None, is_cause: bool) -> None:
        length = 0
        if isinstance(form, Entries) and isinstance(form.over, Number):
            length, form = int(form.over.value), form.entry
        form = substitute(self._from_normals(form, name) if isinstance(form, Member) else form, self._formulas)
        if len(core.walk(form)) > _LONGEST_FORMULA:
            raise Unsuited
        if isinstance(finding, Exactly):
            self._add_records(FitFactor("at", (self._law(form, name, 0), Number(finding.value))))
            self.nodes[name] = self._formulas[name] = Number(finding.value)
            return
        if isinstance(finding, Between) and core.is_random(form):
            law, (low, high) = self._law(form, name, 0), clear_of_ties(finding)
            self.factors.append(FitFactor("between", (law, Number(low), Number(high))))
            form, finding = within(law, low, high), None
            if not is_cause:
                self.nodes[name] = form
                return
        form = self._name_draws(form, name, length, name)
        if finding is not None:
            self.factors.append(FitFactor("weight", (weight_of(form, finding),)))
        if name not in self.unknowns:
            self._formulas[name] = form
            self.nodes[name] = Entries(form, Number(length)) if length else form

    def _law(self, form: Form, node: str, length: int) -> Form:
        return as_law(form, partial(self._name_draws, node=node, length=length), self.domain)

    def _name_draws(self, form: Form, node: str, length: int, name: str | None = None) -> Form:
        """The form as a formula in unknowns. If it is itself one draw, that gets the `name`."""
        if not core.is_random(form):
            return form
        form, inner = fold_symmetric(form), partial(self._name_draws, node=node, length=length)
        parts = outcomes(form)
        is_table = all(isinstance(part, Number | Lookup) for part in parts)
        if isinstance(form, Call) or (isinstance(form, Switch) and not is_atomless(form)):
            return core.with_children(form, inner)
        if isinstance(form, Mix) and not is_table and not is_atomless(form):
            return core.with_children(choice_as_switch(form), inner)
        prior = self._law(form, node, length)
        if not (is_table or is_atomless(prior) or isinstance(prior, Draw)):
            raise Unsuited
        name = name or f"{HIDDEN}{len(self.unknowns)}"
        self.domains[name] = self.domain(prior)
        prior = _tamed(prior, self.domain)
        self.unknowns[name] = Unknown(prior, length, self.domains[name], not is_atomless(prior), node)
        self.factors.append(FitFactor("at", (prior, Ref(name)), length or 1))
        return Ref(name)

    def _from_normals(self, member: Member, node: str) -> Form:
        joint = member.joint
        if joint.copula is not None or joint.matrix is None or any(map(core.is_random, joint.margins)):
            raise Unsuited
        if joint not in self._normals:
            self._normals[joint] = [self._name_draws(STANDARD_NORMAL, node, 0) for _ in joint.margins]
        sizes, axes = np.linalg.eigh(joint.matrix)
        loadings = (axes[member.index] * np.sqrt(np.maximum(sizes, 0.0))).tolist()
        return add([joint.margins[member.index], *map(times, map(Number, loadings), self._normals[joint])])

    def _add_records(self, factor: FitFactor) -> None:
        """Records that name different unknowns go to different factors, so that groups can be told apart."""
        names = factor.names()
        continuous = [name for name in names if not self.unknowns[name].is_discrete]
        if has_moving_atoms(factor.forms[0], partial(mentions, names=continuous), is_atomless):
            raise Unsuited
        selectors = _selectors(factor.forms[0]) if factor.records > 1 else []
        if not selectors or any(self.unknowns[name].length for name in names):
            self.factors.append(factor)
            return
        kinds = np.unique(np.array(selectors), axis=1, return_inverse=True)[1].ravel()
        for records in np.split(kinds.argsort(kind="stable"), np.bincount(kinds).cumsum()[:-1]):
            part = factor.changed(partial(of_records, records=records)).changed(_without_zeros)
            self.factors.append(part._replace(records=len(records)))


def _tamed(prior: Form, domain: Callable[[Form], Domain]) -> Form:
    """Cap the shapes of a gamma or a beta, and keep its mean."""
    if (
        not isinstance(prior, Draw)
        or prior.family.name not in ("Gamma", "Beta")
        or not core.names_in(prior.parameters[0])
    ):
        return prior
    first, second = prior.parameters
    size = first if prior.family.name == "Gamma" else add([first, second])
    if domain(size).high <= _LARGEST_SHAPE:
        return prior
    share = apply("min", apply("div", Number(_LARGEST_SHAPE), size), ONE)
    return Draw(prior.family, (times(first, share), apply("div" if size is first else "mul", second, share)))


def _selectors(law: Form) -> list[np.ndarray]:
    """The covariates that decide which parts of a law a record takes."""
    found = []
    for part in core.walk(law):
        match part:
            case Switch(Covariate(values)):
                found.append(values)
            case Call("where", (Covariate(values), *_)):
                found.append(values != 0)
            case Call("add", terms):
                factors = (own for term in terms if isinstance(term, Call) for own in term.arguments)
                used = [own.values != 0 for own in factors if isinstance(own, Covariate)]
                rare = [own for own in used if own.mean() < 1 / 3]
                found += rare if len(rare) >= _FEWEST_INDICATORS and np.sum(rare, axis=0).max() <= 1 else []
    return found


def _without_zeros(form: Form) -> Form:
    form = core.with_children(form, _without_zeros)
    match form:
        case Call("mul", (one, other)) if not core.is_random(form):
            return times(one, other)
        case Call("add", terms):
            return add(terms)
    return form
