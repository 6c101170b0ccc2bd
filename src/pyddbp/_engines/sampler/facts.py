"""What can be proved about a form without drawing it."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyddbp._language import core
from pyddbp._program.calculus import INVERTIBLE
from pyddbp._program.domain import Domain
from pyddbp._program.tails import domain_of

#: A guess at how many values a count with no upper bound takes in practice.
_VALUES_OF_A_COUNT = 128


class FormTraits:
    def __init__(self, nodes: Mapping[str, core.Form]) -> None:
        self.domains: dict[str, Domain] = {}
        self._atomless: set[str] = set()
        for name, form in nodes.items():
            self.name(form, name)

    def name(self, form: core.Form, name: str = "") -> str:
        """Learn what a name stands for. A draw that is hidden inside a node gets a name that no node can have."""
        name = name or f"\0{len(self.domains)}"
        self.domains[name] = self.domain(form)
        if self.is_atomless(form):
            self._atomless.add(name)
        return name

    def domain(self, form: core.Form) -> Domain:
        return domain_of(form, self.domains)

    def is_discrete(self, form: core.Form) -> bool:
        if isinstance(form, core.Draw):
            return form.family.discrete
        if isinstance(form, core.Aggregate) and self.is_discrete(form.severity):
            return True
        domain = self.domain(form)
        return isinstance(form, core.Covariate) or domain.values is not None or domain.step > 0

    def is_atomless(self, form: core.Form) -> bool:
        """Whether the form has no point mass, whatever the values of its names."""
        match form:
            case core.Draw():
                return not form.family.discrete
            case core.Switch():
                return all(map(self.is_atomless, form.branches))
            case core.Mix():
                return all(map(self.is_atomless, form.components))
            case core.Cut():
                return self.is_atomless(form.inner)
            case core.Aggregate():
                return self.is_atomless(form.severity) and self.domain(form.count).low > 0
            case core.Member(joint, index):
                if joint.copula is None:
                    return joint.matrix is not None and joint.matrix[index, index] > 0
                return self.is_atomless(joint.margins[index])
            case core.Call() if form.operation in INVERTIBLE:
                if not any(map(self.is_atomless, form.arguments)):
                    return False
                return form.operation == "add" or all(map(self.is_never_zero, form.arguments))
        return False

    def is_never_zero(self, form: core.Form) -> bool:
        if self.is_atomless(form) or (isinstance(form, core.Ref) and form.name in self._atomless):
            return True
        domain = self.domain(form)
        return domain.low > 0 or domain.high < 0 or (domain.values is not None and bool(domain.values.all()))

    def combinations(self, form: core.Form) -> float:
        """About how many different distributions the form has, as its names vary."""

        def size(domain: Domain) -> float:
            return len(domain.values) if domain.values is not None else _VALUES_OF_A_COUNT if domain.step else math.inf

        if any(type(part) in core.LIST_FORMS for part in core.walk(form)):
            return math.inf

        def by_parts(part: core.Form) -> float:
            return math.prod(map(by_parts, core.children(part))) if core.is_random(part) else size(self.domain(part))

        if core.Covariate in map(type, core.walk(form)):
            return by_parts(form)
        return min(by_parts(form), math.prod(float(size(self.domains[name])) for name in set(core.names_in(form))))
