"""Read a question as lines, the common causes that they depend on, and totals of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from pyddbp._engines.slices.formulas import NodeFormulas
from pyddbp._errors import Unsuited
from pyddbp._language.core import (
    Call,
    Definitions,
    Draw,
    Form,
    Joint,
    Member,
    Number,
    Ref,
    is_random,
    names_in,
    with_children,
)
from pyddbp._language.question import Exactly, Question
from pyddbp._laws.copulas import Gaussian
from pyddbp._laws.families import FAMILIES
from pyddbp._lazy import lazy
from pyddbp._program.domain import Domain
from pyddbp._program.linear import addends, weighted_sum
from pyddbp._program.merging import private_nodes
from pyddbp._program.rewriting import ONE, fingerprint, inlined
from pyddbp._program.tails import node_domains
from pyddbp._traversal import reachable

#: A form that depends on more draws than this is computed from a total, and none of them is its cause.
_MOST_SOURCES = 6

Terms = dict[Form, float]


class Portfolio:
    """Each node is one of these, or else beyond this engine.

    - A *draw*: a cause if another draw or several terms depend on it, and otherwise a line.
    - *Narrow*: a function of the causes and one line at most.
    - A *total*: a sum of narrow terms.
    - *After* a total: a function of that total alone.
    """

    def __init__(self, question: Question) -> None:
        self.question = question
        self.draws: dict[str, Form] = {}
        self.formulas = NodeFormulas()
        #: The draws and the nodes that draw nothing, parents first.
        self.forms: dict[str, Form] = {}
        #: Each node as a weighted sum of terms, and the draws that each term is a function of.
        self._terms: dict[str, Terms] = {}
        self._sources: dict[Form, frozenset[str]] = {ONE: frozenset()}
        self._sums: dict[object, str] = {}
        self._normals: dict[Joint, Joint] = {}
        self._private = private_nodes(question)
        #: Draws that were written into the one term that uses them. Evidence on that term would not reach them.
        self.merged: set[str] = set()
        for name, form in question.definitions.nodes.items():
            self._add_node(name, form)
        self.causes, self._opaque = self._find_causes()
        #: The line of each narrow node, or None; and the total that each total or later node is a function of.
        self.narrow: dict[str, str | None] = {}
        self.stems: dict[str, str] = {}
        for name in self._terms:
            self._classify(name)

    def sources(self, form: Form) -> frozenset[str]:
        """The draws that a form names, directly or through nodes that draw nothing."""
        if form not in self._sources:
            terms = {term for name in names_in(form) for term in self._terms[name]}
            self._sources[form] = frozenset().union(*map(self._sources.__getitem__, terms))
        return self._sources[form]

    def causes_of(self, *forms: Form) -> list[str]:
        """All the causes behind these forms, parents first."""
        direct = [name for form in forms for name in self.sources(form).intersection(self.causes)]
        found = reachable(direct, lambda name: self.sources(self.draws[name]).intersection(self.causes))
        return [name for name in self.causes if name in found]

    def addends(self, name: str) -> dict[str | None, Form]:
        """What each line adds to a total or a narrow node. Under None is what the causes add by themselves."""
        by_line = defaultdict(list)
        for term, factor in self._terms[name].items():
            by_line[next(iter(self._lines_of(term)), None)].append((factor, term))
        return {line: weighted_sum(terms) for line, terms in by_line.items()} or {None: Number(0.0)}

    def is_sum(self, name: str) -> bool:
        """Whether it is a sum of narrow terms."""
        return name in self.stems and all(len(self._lines_of(term)) <= 1 for term in self._terms[name])

    @lazy
    def domains(self) -> dict[str, Domain]:
        return node_domains(Definitions(self.forms))

    def _lines_of(self, term: Form) -> frozenset[str]:
        return self._sources[term].difference(self.causes)

    def _add_node(self, name: str, form: Form) -> None:
        if isinstance(form, Member):
            shift, form = self._under_copula(form)
            parts = [(1.0, form), *([(1.0, shift)] if shift else [])]
        else:
            parts = [piece for factor, part in addends(form) for piece in self._pieces(factor, part)]
        if len(parts) == 1 and parts[0][0] == 1 and is_random(parts[0][1]):
            self._add_draw(name, parts[0][1])
            return
        parts = [
            (factor, self._add_draw(f"{name}\0{place}", part) if is_random(part) else self._with_named_sums(part, name))
            for place, (factor, part) in enumerate(parts)
        ]
        self._add_sum(name, parts)

    def _add_draw(self, name: str, form: Form) -> Ref:
        own = Ref(name)
        self.draws[name], self.forms[name], self._terms[name] = form, form, {own: 1.0}
        self._sources[own] = frozenset([name])
        return own

    def _add_sum(self, name: str, parts: list[tuple[float, Form]]) -> None:
        terms: Terms = defaultdict(float)
        for factor, part in parts:
            for term, weight in self._terms_of(part).items():
                terms[term] += factor * weight
        self._terms[name] = {term: weight for term, weight in terms.items() if weight}
        self.formulas.nodes[name] = self.forms[name] = weighted_sum(parts)

    def _terms_of(self, part: Form) -> Terms:
        if type(part) is Ref:
            return self._terms[part.name]
        if type(part) is Call and part.operation in ("mul", "div"):
            # A common factor, such as inflation, multiplies each line of a total.
            for whole in part.arguments[: 2 if part.operation == "mul" else 1]:
                other = part.arguments[whole is part.arguments[0]]
                if type(whole) is Ref and 2 * len(self.sources(other)) < len(terms := self._terms[whole.name]):
                    scaled = {Call(part.operation, (term, other)): weight for term, weight in terms.items()}
                    self._sources |= {term: self.sources(term.arguments[0]) | self.sources(other) for term in scaled}
                    return dict(scaled.items())
        self.sources(part)
        return {part: 1.0}

    def _pieces(self, factor: float, part: Form) -> list[tuple[float, Form]]:
        """A draw about a computed location is that location plus noise. A function of private draws is one draw."""
        if isinstance(part, Draw) and (at := part.family.location) is not None:
            location = part.parameters[at]
            roots = (name in self.draws and _is_root(self.draws[name]) for name in names_in(location))
            if not is_random(location) and not all(roots):
                noise = replace(part, parameters=(*part.parameters[:at], Number(0.0), *part.parameters[at + 1 :]))
                return [*addends(location, factor), (factor, noise)]
        if isinstance(part, Call) and all(isinstance(inner, Ref | Number | Draw) for inner in part.arguments):
            named = [inner.name for inner in part.arguments if isinstance(inner, Ref)]
            private = [name for name in named if name in self._private and name in self.draws]
            if len(private) + is_random(part) > 1:
                for name in private:
                    part = inlined(part, name, self.draws[name])
                self.merged.update(private)
        return [(factor, part)]

    def _with_named_sums(self, form: Form, node: str) -> Form:
        """A sum inside a function gets a name, since it may be a total."""
        form = with_children(form, lambda part: self._with_named_sums(part, node))
        if not (isinstance(form, Call) and form.operation == "add" and len(names_in(form)) > 1):
            return form
        if (key := fingerprint(form)) not in self._sums:
            self._sums[key] = f"{node}\0sum {len(self._sums)}"
            self._add_sum(self._sums[key], list(addends(form)))
        return Ref(self._sums[key])

    def _under_copula(self, member: Member) -> tuple[Form | None, Member]:
        """A joint normal is a Gaussian copula, shifted by those of its means that are not constants."""
        joint = member.joint
        if joint.copula is not None:
            return None, member
        assert joint.matrix is not None
        if joint not in self._normals:
            sds = np.sqrt(np.diag(joint.matrix))
            if not sds.all() or any(map(is_random, joint.margins)):
                raise Unsuited
            margins = tuple(
                Draw(FAMILIES["Normal"], (mean if isinstance(mean, Number) else Number(0.0), Number(sd)))
                for mean, sd in zip(joint.margins, sds.tolist(), strict=True)
            )
            self._normals[joint] = Joint(Gaussian(), margins, joint.matrix / np.outer(sds, sds))
        mean = joint.margins[member.index]
        return None if isinstance(mean, Number) else mean, Member(self._normals[joint], member.index)

    def _find_causes(self) -> tuple[list[str], set[str]]:
        """The causes in order, and the draws that depend on a total or on a member of a copula."""
        causes: set[str] = set()
        opaque: set[str] = set()
        members = {name for name, form in self.draws.items() if isinstance(form, Member)}
        for name, form in self.draws.items():
            sources = self.sources(form)
            if len(sources) > _MOST_SOURCES or not (sources.isdisjoint(members) and sources.isdisjoint(opaque)):
                opaque.add(name)
            else:
                causes |= sources
                if isinstance(self.question.evidence.get(name), Exactly) and name not in members:
                    causes.add(name)
        used = {self._sources[term] for terms in self._terms.values() for term in terms}
        shared = {sources for sources in used if 1 < len(sources) <= _MOST_SOURCES and sources.isdisjoint(opaque)}
        while True:
            groups = {rest for sources in shared if len(rest := sources - causes) > 1}
            counts = Counter(name for group in groups for name in group - members)
            name = max(sorted(counts), key=counts.__getitem__, default="")
            if counts[name] < 2:
                return [name for name in self.draws if name in causes], opaque
            causes.add(name)

    def _classify(self, name: str) -> None:
        by_term = [self._lines_of(term) for term in self._terms[name]]
        lines = frozenset().union(*by_term)
        if not lines.isdisjoint(self._opaque):
            return
        if len(lines) <= 1:
            self.narrow[name] = next(iter(lines), None)
            if name in self.formulas.nodes:
                # Terms that cancel must not be evaluated.
                self.formulas.nodes[name] = weighted_sum((factor, term) for term, factor in self._terms[name].items())
            return
        stems = {self.stems.get(parent) for parent in names_in(self.forms[name]) if self._terms[parent].keys() - {ONE}}
        if len(stems) == 1 and (stem := stems.pop()) is not None:
            self.stems[name] = stem
        elif all(len(own) <= 1 for own in by_term):
            self.stems[name] = name


def _is_root(form: Form) -> bool:
    return not isinstance(form, Member) and not names_in(form)
