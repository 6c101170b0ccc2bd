"""Nodes that draw nothing, as functions of a few variables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Form, Ref, walk, with_children
from pyddbp._language.evaluation import evaluate
from pyddbp._laws.functions import has_kinks
from pyddbp._program.domain import TRUTHS

#: Written out in one variable, a form may name so many nodes.
_MOST_NAMES = 200
_ROUGH = TRUTHS | {"min", "max", "abs", "floor"}


class NodeFormulas:
    """Every name that is not one of the `nodes` must be given a value."""

    def __init__(self) -> None:
        self.nodes: dict[str, Form] = {}

    def evaluator(self, given: Mapping[str, Any]) -> Callable[[Form], Any]:
        known = dict(given)

        def value_of(name: str) -> Any:
            if name not in known:
                known[name] = evaluate(self.nodes[name], value_of)
            return known[name]

        return lambda form: evaluate(form, value_of)

    def written_out(self, form: Form, kept: str = "") -> Form:
        """The form without any of the nodes but one."""
        names = iter(range(_MOST_NAMES))

        def written(part: Form) -> Form:
            if type(part) is not Ref or part.name == kept or part.name not in self.nodes:
                return with_children(part, written)
            if next(names, None) is None:
                raise Unsuited
            return written(self.nodes[part.name])

        return written(form)


def rough_parts(form: Form) -> Iterator[Call]:
    """The operations that may make a kink or a jump."""
    return (
        part for part in walk(form) if type(part) is Call and (part.operation in _ROUGH or has_kinks(part.operation))
    )
