"""A model's definitions as given, and the work of resolving them in an order that suits their references."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.arguments import TOO_DEEP, parts_of
from pyddbp._language.core import Definitions, Member, Observation, draws_afresh, is_list, names_in
from pyddbp._language.expression import Node
from pyddbp._language.joint import JointDistribution
from pyddbp._language.labels import Labelled, Meaning, form_of, label_position
from pyddbp._language.printing import brief, listing, spell, suggest
from pyddbp._language.scope import NotYetDefinedError, Scope, items_of
from pyddbp._limits import MAX_NODES


class blaming:
    """Begin the message of any ModelError with what it is about: blaming("Node", "total")."""

    def __init__(self, kind: str, *names: str) -> None:
        self._kind, self._names = kind, names

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, (ModelError, RecursionError)):
            subject = f"{self._kind}{'s' if len(self._names) > 1 else ''} {listing(self._names)}"
            raise ModelError(f"{subject}: {error if isinstance(error, ModelError) else TOO_DEEP}") from None


class Observed(NamedTuple):
    distribution: Any
    values: Any


@dataclass(slots=True, eq=False, repr=False)
class Network:
    """Whatever can be resolved when it is added is resolved then. The rest waits until the model is used."""

    #: Each node's expression, in the order of adding. The members of a joint distribution share theirs.
    sources: dict[str, Any] = field(default_factory=dict)
    #: For each member of a joint distribution, all its members.
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    observed: dict[str, Observed] = field(default_factory=dict)
    _meanings: dict[str, Meaning] = field(default_factory=dict)
    _observations: dict[str, Observation] = field(default_factory=dict)
    _definitions: Definitions | None = None

    def copy(self) -> Network:
        given = self.sources.copy(), self.groups.copy(), self.observed.copy()
        return Network(*given, self._meanings.copy(), self._observations.copy(), self._definitions)

    def add(self, names: tuple[str, ...], source: Any) -> None:
        """Add one node, or the members of a joint distribution. Nothing changes unless all goes well."""
        self._check_new(names)
        if isinstance(source, JointDistribution):
            source = source._for_nodes(names)
        elif len(names) > 1:
            raise ModelError(f"several names need a joint distribution, not {brief(source)}. Add each node by itself.")
        try:
            self._meanings.update(self._resolve(names, source, self._meanings))
        except NotYetDefinedError:
            for name in set(names).intersection(_references(source)):
                raise ModelError(_describe_cycle([name, name])) from None
        self.sources.update(dict.fromkeys(names, source))
        if isinstance(source, JointDistribution):
            self.groups.update(dict.fromkeys(names, names))
        self._definitions = None

    def observe(self, name: str, observed: Observed) -> None:
        self._check_new((name,))
        with suppress(NotYetDefinedError):
            self._observations[name] = self._resolve_observed(observed, self._meanings)
        self.observed[name] = observed
        self._definitions = None

    def meaning(self, name: str) -> Meaning:
        if name not in self._meanings:
            self.definitions()
        return self._meanings[name]

    def definitions(self) -> Definitions:
        if self._definitions is None:
            # Work on copies, so that other threads never see half a model.
            meanings, observations = self._meanings.copy(), {}
            for name in self.sources:
                if name not in meanings:
                    self._resolve_with_ancestors(name, meanings)
            for name, observed in self.observed.items():
                with blaming("Observation", name):
                    self._require_known(_references(observed.distribution))
                    observations[name] = self._observations.get(name) or self._resolve_observed(observed, meanings)
            self._meanings, self._observations = meanings, observations
            self._definitions = Definitions(
                {name: node.form if isinstance(node, Labelled) else node for name, node in meanings.items()},
                {name: node.labels for name, node in meanings.items() if isinstance(node, Labelled)},
                observations.copy(),
            )
        return self._definitions

    def parents(self, name: str) -> tuple[str, ...]:
        """The nodes that a definition depends on. A list that was written out in it is named all the same."""
        found = names_in(form_of(self.meaning(name)))
        named = _references(self.sources[name])
        if lists := [parent for parent in named if self.is_list(parent)]:
            found = [parent for parent in named if parent in lists or parent in found]
        return tuple(dict.fromkeys(found))

    def is_list(self, name: str) -> bool:
        return is_list(form_of(self.meaning(name)))

    def refuse_unknown(self, name: str) -> NoReturn:
        if name in self.observed:
            raise ModelError(f"{brief(name)} is a set of observations, not a node. Name one of its parameters' nodes.")
        raise ModelError(f"there is no node {brief(name)}. {suggest(name, self.sources, 'nodes')}")

    def text(self) -> tuple[dict[tuple[str, ...], str], dict[str, tuple[str, str]]]:
        """All the definitions and observations as text. Two networks are equal if these are."""
        sources = {self.groups.get(name, (name,)): source for name, source in self.sources.items()}
        observed = {name: (spell(given.distribution), spell(given.values)) for name, given in self.observed.items()}
        return {names: spell(source) for names, source in sources.items()}, observed

    def _check_new(self, names: tuple[str, ...]) -> None:
        if len(self.sources) + len(names) > MAX_NODES:
            raise ModelError(
                f"a model may have at most {MAX_NODES:,} nodes. Use Compound or observe for repeated parts."
            )
        if len(set(names)) < len(names):
            raise ModelError("a name is listed twice. Give each node its own.")
        for name in names:
            if name in self.sources or name in self.observed:
                raise ModelError(f"the model already has {brief(name)}. Choose another name.")

    def _require_known(self, names: list[str]) -> None:
        for name in names:
            if name not in self.sources:
                self.refuse_unknown(name)

    def _resolve(self, names: tuple[str, ...], source: Any, meanings: dict[str, Meaning]) -> dict[str, Meaning]:
        scope = Scope(meanings, self.sources)
        if not isinstance(source, JointDistribution):
            return {names[0]: scope.definition_of(source)}
        with scope.one_number("a margin or a parameter of the joint distribution"):
            joint = source._resolve_joint(names, scope)
        return {name: Member(joint, index) for index, name in enumerate(names)}

    def _resolve_with_ancestors(self, start: str, meanings: dict[str, Meaning]) -> None:
        """A depth-first search on a stack of its own, since a chain of nodes may be far longer than Python's."""
        path, waiting = [start], {start: self._parents_of(start)}
        while path:
            name = path[-1]
            parent = next((parent for parent in waiting[name] if parent not in meanings), None)
            if parent is None:
                names = self.groups.get(name, (name,))
                with blaming("Node", *names):
                    meanings.update(self._resolve(names, self.sources[name], meanings))
                del waiting[path.pop()]
            elif parent in waiting:
                with blaming("Node", parent):
                    raise ModelError(_describe_cycle([*path[path.index(parent) :], parent]))
            else:
                path.append(parent)
                waiting[parent] = self._parents_of(parent)

    def _parents_of(self, name: str) -> Iterator[str]:
        parents = _references(self.sources[name])
        with blaming("Node", name):
            self._require_known(parents)
        return iter(parents)

    def _resolve_observed(self, observed: Observed, meanings: dict[str, Meaning]) -> Observation:
        role = "the observed values"
        items = items_of(observed.values, role)
        scope = Scope(meanings, self.sources, observed=len(items))
        meaning = scope.resolve(observed.distribution)
        if isinstance(meaning, Labelled):
            form, values = meaning.form, np.array([float(label_position(item, meaning.labels)) for item in items])
        else:
            form, values = meaning, scope.column(observed.values, role)
        if not draws_afresh(form):
            raise ModelError(
                f"{brief(observed.distribution)} is not a distribution. Give one, such as Normal(mean=x, sd=1); "
                "a single node's value is given to infer as evidence."
            )
        return Observation(form, values)


def _references(source: Any) -> list[str]:
    return [part.name for part in parts_of(source) if isinstance(part, Node)]


def _describe_cycle(names: list[str]) -> str:
    shown = names if len(names) <= 12 else [*names[:6], "...", *names[-5:]]
    return f"it depends on itself, in the cycle {' -> '.join(shown)}. Remove one of these references."
