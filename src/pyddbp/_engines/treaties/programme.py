"""A question taken apart into one list of claims, its causes, and the formulas of its totals."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from pyddbp._engines.treaties.count_mixture import is_panjer
from pyddbp._errors import Unsuited
from pyddbp._language.core import (
    Call,
    Claims,
    Covariate,
    Definitions,
    Draw,
    Entries,
    Form,
    Lookup,
    Mix,
    Number,
    Ref,
    Switch,
    Total,
    entry_parts,
    is_list,
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._language.folding import constant_value
from pyddbp._language.labels import codes
from pyddbp._language.question import Between, Exactly, Finding, Question
from pyddbp._laws.family import Family
from pyddbp._laws.functions import Function
from pyddbp._program.algebra import substitute
from pyddbp._program.merging import private_nodes
from pyddbp._program.pruning import ancestors


class _Likelihood(Function):
    """The density of a value that was seen, as a function of a family's parameters."""

    direction, low = 0, 0.0

    def __new__(cls, family: Family, seen: float) -> Self:
        return super().__new__(cls, f"likelihood of {seen!r} under {id(family)}")

    def __init__(self, family: Family, seen: float) -> None:
        self._family, self._seen = family, np.float64(seen)

    def value(self, x: Any, *parameters: Any) -> Any:
        density = np.exp(self._family.logpdf(self._seen, x, *parameters))
        return np.where(self._family.valid(x, *parameters), density, np.nan)


class Programme:
    """Draws that are written inside formulas, and totals, get names of their own here, which no node can have."""

    def __init__(self, question: Question) -> None:
        nodes = question.definitions.nodes
        #: The entry of each list, and of each total with its kind.
        self.lists: dict[str, Form] = {}
        self.totals: dict[str, Total] = {}
        #: The nodes that depend on a total, and those that do not.
        self.formulas: dict[str, Form] = {}
        self.steps: dict[str, Form] = {}
        self.count: Form = Number(0.0)
        self._over: Form | None = None
        #: On formulas. A finding of None weighs each outcome by the formula's value.
        self.findings: dict[str, Finding | None] = {}
        for name, form in nodes.items():
            finding = question.evidence.get(name)
            if is_list(form):
                self._add_list(name, form)
            elif isinstance(form, Draw) and isinstance(finding, Exactly) and self._reads_totals(form):
                likelihood = _Likelihood(form.family, finding.value)
                self.formulas[weight := f"\0weight of {name}"] = Call(
                    likelihood, tuple(map(self._hoisted, form.parameters))
                )
                self.findings[weight], self.steps[name] = None, Number(finding.value)
            elif self._names_total(form := self._hoisted(form, is_whole=True)):
                self.formulas[name] = form
                self._add_finding(name, finding)
            else:
                self.steps[name] = form
        if (
            isinstance(count := self.count, Ref)
            and is_panjer(self.steps[count.name])
            and count.name in private_nodes(question).difference(question.query)
        ):
            self.count = self.steps.pop(count.name)
        self.observations = question.definitions.observations
        for seen in self.observations.values():
            is_plain = isinstance(seen.form, Draw) and not any(map(is_random, seen.form.parameters))
            if (
                not is_plain
                or Covariate in map(type, walk(seen.form))
                or not self.steps.keys() >= set(names_in(seen.form))
            ):
                raise Unsuited
        entries = [*self.lists.values(), *(total.entry for total in self.totals.values())]
        for entry in entries:
            if self._names_total(entry) or any(isinstance(part, Covariate | Total) for part in entry_parts(entry)):
                raise Unsuited
        self._fold_lists(Counter(name for entry in entries for name in names_in(entry)))
        #: The causes that claims or terms name, as opposed to those that only the count does.
        self.shaping = self.behind(name for entry in entries for name in names_in(entry))
        self.outside = self.behind(name for form in self.formulas.values() for name in names_in(form))
        self.of_count = self.behind(names_in(self.count))

    def behind(self, names: Iterable[str]) -> set[str]:
        """The causes among these names, with theirs."""
        return ancestors(Definitions(self.steps), (name for name in names if name in self.steps))

    def _add_finding(self, name: str, finding: Finding | None) -> None:
        """A range of the largest claim becomes two tests, each of which is a count."""
        if not (isinstance(finding, Between) and self._largest(Ref(name))):
            self.findings.update({name: finding} if finding else {})
            return
        low, high, includes_low, includes_high = finding
        for end, is_included, pair in (
            (low, includes_low, (Number(low), Ref(name))),
            (high, includes_high, (Ref(name), Number(high))),
        ):
            if math.isfinite(end):
                self.formulas[test := f"\0test {len(self.formulas)}"] = self._hoisted(
                    Call("le" if is_included else "lt", pair)
                )
                self.findings[test] = Between(0.5, math.inf)

    def _largest(self, form: Form) -> Total | None:
        """The total that a form merely names, if that is the largest of entries which draw nothing of their own."""
        while isinstance(form, Ref) and form.name in self.formulas:
            form = self.formulas[form.name]
        total = self.totals.get(form.name) if isinstance(form, Ref) else None
        return total if total and total.kind == "largest" and not is_random(total.entry) else None

    def _as_count(self, test: Call) -> Form:
        """The largest claim passes a bound if the number of claims that do is not 0, which needs a shorter axis."""
        match test:
            case Call("lt" | "le", (Number(bound), other)) if (total := self._largest(other)) and bound > 0:
                return Call(
                    "lt",
                    (
                        Number(0.0),
                        self._hoisted(Total("sum", Call(test.operation, (Number(bound), total.entry)), total.over)),
                    ),
                )
            case Call("lt" | "le", (other, Number(bound))) if self._largest(other) and bound > 0:
                opposite = Call("le" if test.operation == "lt" else "lt", (Number(bound), other))
                return Call("not", (self._as_count(opposite),))
        return test

    def _reads_totals(self, form: Form) -> bool:
        return self._names_total(form) or Total in map(type, walk(form))

    def _add_list(self, name: str, form: Form) -> None:
        assert isinstance(form, Claims | Entries)
        self._run_over(Ref(name) if isinstance(form, Claims) else form.over)
        self.lists[name] = form.size if isinstance(form, Claims) else form.entry
        if isinstance(form, Claims):
            self.count = self._hoisted(form.count, is_whole=is_panjer(form.count))
            if self._names_total(self.count):
                raise Unsuited

    def _run_over(self, over: Form) -> None:
        match self._over, over:
            case None, _:
                self._over, self.count = over, over
            case (Ref(known), Ref(other)) | (Number(known), Number(other)) if known == other:
                pass
            case _:
                raise Unsuited

    def _names_total(self, form: Form) -> bool:
        return any(name in self.totals or name in self.formulas for name in names_in(form))

    def _hoisted(self, form: Form, is_whole: bool = False) -> Form:
        """A formula of names. If it `is_whole`, it may also be a draw or a table of such formulas."""
        match form:
            case Total():
                self._run_over(form.over)
                self.totals[name := f"\0total {len(self.totals)}"] = form
                return Ref(name)
            case Mix(weights, components) if all(isinstance(weight, Number) for weight in weights):
                keys, chances = codes(len(weights)), np.array([constant_value(weight) for weight in weights])
                return self._hoisted(Switch(Lookup((), (), keys, chances), keys, components))
            case Draw() | Lookup():
                if self._names_total(form := with_children(form, self._hoisted)):
                    raise Unsuited
                if is_whole:
                    return form
                self.steps[name := f"\0draw {len(self.steps)}"] = form
                return Ref(name)
            case Call(operation, arguments):
                return self._as_count(Call(operation, tuple(map(self._hoisted, arguments))))
            case Switch() | Ref() | Number():
                return with_children(form, self._hoisted)
        raise Unsuited

    def _fold_lists(self, readings: Mapping[str, int]) -> None:
        """Write a list that is read once into its reader, so that a size and its kind, say, make one size."""
        for name in [name for name in self.lists if readings[name] == 1]:
            for reader, entry in self.lists.items():
                if name in names_in(entry) and not any(_repeats(part, name) for part in walk(entry)):
                    self.lists[reader] = substitute(entry, {name: self.lists.pop(name)})
                    break


def _repeats(part: Form, name: str) -> bool:
    return not isinstance(part, Call | Switch | Draw | Mix | Lookup | Ref) and name in names_in(part)
