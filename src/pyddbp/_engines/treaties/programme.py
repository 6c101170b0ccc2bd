"""A question taken apart into one list of claims, its causes, and the formulas of its totals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from pyddbp._engines.treaties.causes import is_panjer
from pyddbp._engines.treaties.claim import OutOfReachError, substituted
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
from pyddbp._language.question import Question
from pyddbp._program.pruning import ancestors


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
        for name, form in nodes.items():
            if is_list(form):
                self._add_list(name, form)
            elif self._names_total(form := self._hoisted(form, is_whole=True)):
                self.formulas[name] = form
            else:
                self.steps[name] = form
        self.observations = question.definitions.observations
        for seen in self.observations.values():
            is_plain = isinstance(seen.form, Draw) and not any(map(is_random, seen.form.parameters))
            if (
                not is_plain
                or Covariate in map(type, walk(seen.form))
                or not self.steps.keys() >= set(names_in(seen.form))
            ):
                raise OutOfReachError
        entries = [*self.lists.values(), *(total.entry for total in self.totals.values())]
        for entry in entries:
            if self._names_total(entry) or any(isinstance(part, Covariate | Total) for part in entry_parts(entry)):
                raise OutOfReachError
        self._fold_lists(Counter(name for entry in entries for name in names_in(entry)))
        #: The causes that claims or terms name, as opposed to those that only the count does.
        self.shaping = self.behind(name for entry in entries for name in names_in(entry))
        self.outside = self.behind(name for form in self.formulas.values() for name in names_in(form))
        self.of_count = self.behind(names_in(self.count))

    def behind(self, names: Iterable[str]) -> set[str]:
        """The causes among these names, with theirs."""
        return ancestors(Definitions(self.steps), (name for name in names if name in self.steps))

    def _add_list(self, name: str, form: Form) -> None:
        assert isinstance(form, Claims | Entries)
        self._run_over(Ref(name) if isinstance(form, Claims) else form.over)
        self.lists[name] = form.size if isinstance(form, Claims) else form.entry
        if isinstance(form, Claims):
            self.count = self._hoisted(form.count, is_whole=is_panjer(form.count))
            if self._names_total(self.count):
                raise OutOfReachError

    def _run_over(self, over: Form) -> None:
        match self._over, over:
            case None, _:
                self._over, self.count = over, over
            case (Ref(known), Ref(other)) | (Number(known), Number(other)) if known == other:
                pass
            case _:
                raise OutOfReachError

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
                    raise OutOfReachError
                if is_whole:
                    return form
                self.steps[name := f"\0draw {len(self.steps)}"] = form
                return Ref(name)
            case Call() | Switch() | Ref() | Number():
                return with_children(form, self._hoisted)
        raise OutOfReachError

    def _fold_lists(self, readings: Mapping[str, int]) -> None:
        """Write a list that is read once into its reader, so that a size and its kind, say, make one size."""
        for name in [name for name in self.lists if readings[name] == 1]:
            for reader, entry in self.lists.items():
                if name in names_in(entry) and not any(_repeats(part, name) for part in walk(entry)):
                    self.lists[reader] = substituted(entry, {name: self.lists.pop(name)})
                    break


def _repeats(part: Form, name: str) -> bool:
    return not isinstance(part, Call | Switch | Draw | Mix | Lookup | Ref) and name in names_in(part)
