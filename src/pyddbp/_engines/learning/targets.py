"""How each queried node is answered: read off a posterior, or handed on with what it needs of the posteriors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyddbp._engines.learning.fit import HIDDEN, Fit
from pyddbp._engines.learning.posterior import Posterior
from pyddbp._engines.learning.readings import NodeReader, OfLaw, reading_of
from pyddbp._language import core
from pyddbp._language.core import Call, Draw, Form, Ref
from pyddbp._language.folding import add
from pyddbp._language.question import Question
from pyddbp._program.algebra import minus, substitute, times
from pyddbp._program.domain import COMPARISONS
from pyddbp._program.rewriting import ZERO, fingerprint
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal

#: A formula longer than this is not written out in the nodes that name it.
_LONGEST = 2000
#: Forms inside these may be drawn more than once.
_REPEATING = (core.Aggregate, core.Cut, core.Member, *core.LIST_FORMS)


class Root(NamedTuple):
    """The one quantity through which a node depends on a part of the fit."""

    part: int
    reading: NodeReader


class Rooted(NamedTuple):
    """A node as a model of its own, given the marginals of its roots."""

    nodes: dict[str, Form]
    roots: dict[str, Root]


class _NoRoot(Exception):
    pass


class Targets:
    def __init__(
        self, fit: Fit, posteriors: Sequence[Posterior], part_of: Mapping[str, int], question: Question
    ) -> None:
        self._fit, self._posteriors = fit, posteriors
        #: The parts of the fit that each unknown and each node depends on.
        self._parts = {name: frozenset({part}) for name, part in part_of.items()}
        #: The nodes, with formulas written out. They name only unknowns, and nodes that draw.
        self._forms: dict[str, Form] = {}
        self._formulas: dict[str, Form] = {}
        for name in fit.nodes:
            self._add(name)
        self.constants: dict[str, Marginal] = {}
        #: For each part, the queried nodes and the roots that are read off it.
        self.readings: list[dict[str, NodeReader]] = [{} for _ in posteriors]
        self.rooted: dict[str, Rooted] = {}
        #: The nodes that need rows of the rules.
        self.rest: list[str] = []
        for name in question.query:
            self._sort(name, question.definitions.labels.get(name))

    def together(self) -> list[list[str]]:
        """The names in each formula of the rest that could be read, if its shared unknowns were in one part."""
        shared = {name for own in self._posteriors if own.coordinates for name in own.shared}
        forms = [self._form(name) for name in self.rest if len(self._parts[name]) > 1]
        return [names for own in forms if not core.is_random(own) and shared.issuperset(names := core.names_in(own))]

    def _sort(self, name: str, labels: tuple[str, ...] | None) -> None:
        needs_rule = any(self._posteriors[at].shared or self._posteriors[at].effects for at in self._parts[name])
        if isinstance(form := self._form(name), core.Number):
            self.constants[name] = from_points([form.value], [1.0], labels)
        elif root := self._reading(form):
            root.reading.labels, self.readings[root.part][name] = labels, root.reading
        elif needs_rule and (own := self._rooted(name)):
            self.rooted[name] = own
            for key, root in own.roots.items():
                self.readings[root.part][name + key] = root.reading
        else:
            self.rest.append(name)

    def _form(self, name: str) -> Form:
        return self._forms.get(name) or Ref(name)

    def _parts_of(self, form: Form) -> frozenset[int]:
        return frozenset().union(*(self._parts[name] for name in core.names_in(form)))

    def _reading(self, form: Form, may_draw: bool = True) -> Root | None:
        if len(parts := self._parts_of(form)) != 1 or any(isinstance(own, core.Covariate) for own in core.walk(form)):
            return None
        (part,), unknowns = parts, self._fit.unknowns
        if any(name in unknowns and unknowns[name].length for name in core.names_in(form)):
            return None
        options = [form]
        if may_draw and (core.is_random(form) or not unknowns.keys() >= set(core.names_in(form))):
            options = [
                self._form(form.name) if isinstance(form, Ref) else form,
                self._with_normals(form, f"{HIDDEN}noise", [0]),
            ]
        elif core.is_random(form):
            return None
        for option in options:
            is_known = all(name in unknowns or name.startswith(f"{HIDDEN}noise") for name in core.names_in(option))
            if is_known and (found := reading_of(option, self._posteriors[part], unknowns, self._fit.domain(form))):
                return Root(part, found)
        return None

    def _rooted(self, name: str) -> Rooted | None:
        """None if the node needs more than one quantity from some part."""
        found, keys = Rooted({}, {}), dict[int, object]()

        def cut(form: Form, may_draw: bool) -> Form:
            root = self._reading(form, may_draw) if self._parts_of(form) else None
            # A draw that may have no variance is hard to read, and a cap on it would make that effort needless.
            if root and not (isinstance(root.reading, OfLaw) and min(root.reading.domain.tails) <= 2):
                key = object() if core.is_random(form) else fingerprint(form)
                if keys.setdefault(root.part, key) != key:
                    raise _NoRoot
                found.roots.setdefault(own := f"{HIDDEN}root {root.part}", root)
                return Ref(own)
            if isinstance(form, Ref):
                if form.name in self._fit.unknowns:
                    raise _NoRoot
                if form.name not in found.nodes:
                    found.nodes[form.name] = cut(self._forms[form.name], True)
                return form
            if isinstance(form, core.Member) and core.names_in(form):
                raise _NoRoot
            may_draw = may_draw and not isinstance(form, _REPEATING)
            return core.with_children(self._gathered(form), lambda part: cut(part, may_draw))

        try:
            found.nodes[name] = cut(self._forms[name], True)
        except (_NoRoot, RecursionError):
            return None
        return found

    def _add(self, name: str) -> None:
        """Conjugate unknowns became nodes last, so the order of the nodes is not to be relied on."""
        if name in self._parts:
            return
        form = self._fit.nodes[name]
        for parent in core.names_in(form):
            self._add(parent)
        self._parts[name] = self._parts_of(form)
        self._forms[name] = form if isinstance(form, core.Member) else substitute(form, self._formulas)
        if not core.is_random(form) and len(core.walk(self._forms[name])) < _LONGEST:
            self._formulas[name] = self._forms[name]

    def _gathered(self, form: Form) -> Form:
        """Bring together the terms of a sum or of a comparison that depend on one part alone."""
        match form:
            case Call(operation, (left, right)) if operation in COMPARISONS and self._parts_of(left) & self._parts_of(
                right
            ):
                return Call(operation, (minus(left, right), ZERO))
            case Call("add", terms):
                alike: dict[object, list[Form]] = {}
                for at, term in enumerate(terms):
                    is_plain = not core.is_random(term) and self._fit.unknowns.keys() >= set(core.names_in(term))
                    alike.setdefault((is_plain and self._parts_of(term)) or at, []).append(term)
                if len(alike) > 1:
                    return Call("add", tuple(map(add, alike.values())))
        return form

    def _with_normals(self, form: Form, prefix: str, count: list[int]) -> Form:
        """Write normal and lognormal draws, here and in the nodes named, as formulas in fresh standard normals."""
        match form:
            case Ref(name) if name in self._forms and self._parts[name] and count[0] < _LONGEST:
                count[0] += 1
                written = self._with_normals(self._forms[name], f"{HIDDEN}noise {name}", count)
                return form if core.is_random(written) else written
            case Draw(family, (mean, sd)) if family.name in ("Normal", "LogNormal"):
                mean, sd = (
                    self._with_normals(part, f"{prefix}{HIDDEN}{at}", count) for at, part in enumerate((mean, sd))
                )
                value = add([mean, times(sd, Ref(prefix))])
                return value if family.name == "Normal" else Call("exp", (value,))
            case Call(operation, parts):
                inner = [self._with_normals(part, f"{prefix}{HIDDEN}{at}", count) for at, part in enumerate(parts)]
                return Call(operation, tuple(inner))
        return form
