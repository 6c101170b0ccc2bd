"""What a decision is judged by: arithmetic on figures of the model's nodes, read from text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyddbp._analysis.inquiry import check_level
from pyddbp._errors import ModelError
from pyddbp._language.arguments import parts_of
from pyddbp._language.asking import node_name
from pyddbp._language.core import Call, Form, Number, Ref, is_random, names_in
from pyddbp._language.evaluation import evaluate
from pyddbp._language.expression import Expression, Node
from pyddbp._language.folding import add, apply
from pyddbp._language.parser import parse
from pyddbp._language.printing import received, spell
from pyddbp._language.specification import Specification
from pyddbp._language.vocabulary import VOCABULARY
from pyddbp._results.marginal import Marginal

_FIGURES = "mean(node), std(node), quantile(node, p) and tvar(node, p)"
_OWN_NAME = "(the goal itself)"


class Figure(NamedTuple):
    kind: str
    node: str
    level: float

    def read(self, marginal: Marginal) -> tuple[float, float]:
        """Its value, and a bound on the error of that."""
        middle, spread = marginal.median(), marginal.ppf(0.75) - marginal.ppf(0.25)
        if self.kind == "std":
            value = allowed = marginal.std()
        elif self.kind == "mean":
            value = marginal.mean()
            allowed = max(min(marginal.std(), abs(value)), spread)
        else:
            value = (marginal.ppf if self.kind == "quantile" else marginal.tvar)(self.level)
            allowed = max(abs(value - middle), spread)
        return value, marginal.error * allowed if allowed else 0.0


class Limit(NamedTuple):
    """`room` is how far within it a choice lies."""

    text: str
    room: Form
    is_strict: bool
    #: What is limited, in words and as a form, and the number that limits it.
    title: str
    quantity: Form
    bound: float
    is_upper: bool

    def is_met(self, room: float) -> bool:
        return room > 0 if self.is_strict else room >= 0


class Goals:
    """The objective and the limits, as forms whose names are figures and numeric decisions."""

    def __init__(self, model: Specification, decisions: Iterable[str], objective: Any, limits: Any) -> None:
        #: A copy of the model, with a node for each expression that a figure is taken of.
        self.model = model.copy()
        self.figures: dict[str, Figure] = {}
        self._decisions = [name for name in decisions if model.labels(name) is None]
        self.title, self.objective = objective, self._form(objective, "the objective")
        if isinstance(limits, Mapping) or not (limits is None or isinstance(limits, Iterable)):
            raise ModelError(f"subject_to must be a list of limits as text, not {received(limits)}.")
        self.limits = [self._limit(text) for text in ([limits] if isinstance(limits, str) else limits or ())]
        if not self.figures:
            raise ModelError(f"Neither the objective nor a limit asks about the model. Use {_FIGURES}.")

    @property
    def nodes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(figure.node for figure in self.figures.values()))

    def measure(self, known: Mapping[str, Any]) -> list[float]:
        """The objective, then each limit's room."""
        with np.errstate(all="ignore"):
            forms = self.objective, *(limit.room for limit in self.limits)
            return [float(evaluate(form, known.__getitem__)) for form in forms]

    def _figure(self, kind: str, of: Any, level: Any = None) -> Node:
        if not isinstance(of, str | Expression):
            raise ModelError(f"{kind} needs a node, not {received(of)}.")
        if isinstance(of, str | Node):
            node = node_name(self.model._network, of, kind)
        elif (node := spell(of)) not in self.model:
            self.model.add(node, of)
        self.model._question(query=node)
        if self.model.labels(node) is not None:
            raise ModelError(f"node {node!r} has labels, so it has no {kind}. Write mean({node} == 'label').")
        has_level = kind in ("quantile", "tvar")
        level = check_level(level, kind) if has_level else math.nan
        title = f"{kind}({node}, {level!r})" if has_level else f"{kind}({node})"
        self.figures[title] = Figure(kind, node, level)
        return Node(title)

    def _form(self, text: Any, role: str) -> Form:
        if not isinstance(text, str):
            raise ModelError(f"{role.capitalize()} must be text such as 'mean(cost)', not {received(text)}.")
        vocabulary = dict(VOCABULARY)
        vocabulary["mean"] = lambda node: self._figure("mean", node)
        vocabulary["std"] = lambda node: self._figure("std", node)
        vocabulary["quantile"] = lambda node, p: self._figure("quantile", node, p)
        vocabulary["tvar"] = lambda node, p: self._figure("tvar", node, p)
        try:
            expression = parse(text, vocabulary)
            # A model whose nodes are the figures checks the arithmetic, and folds it as the language does.
            sums = Specification()
            for name in {part.name for part in parts_of(expression) if isinstance(part, Node)}:
                sums.add(name, "Normal(0, 1)")
            sums.add(_OWN_NAME, expression)
            definitions = sums._definitions()
        except ModelError as error:
            raise ModelError(f"In {role}, {text!r}: {str(error).removeprefix(f'Node {_OWN_NAME!r}: ')}") from None
        form = definitions.nodes[_OWN_NAME]
        unknown = [name for name in names_in(form) if name not in self.figures and name not in self._decisions]
        if unknown or is_random(form) or _OWN_NAME in definitions.labels:
            cause = f"{unknown[0]!r} is neither a figure nor a numeric decision" if unknown else "it is not one number"
            raise ModelError(f"In {role}, {text!r}: {cause}. Write arithmetic on {_FIGURES}.")
        return form

    def _limit(self, text: Any) -> Limit:
        match self._form(text, "a limit"):
            case Call("le" | "lt" as operation, (less, more)):
                room = add([more, apply("neg", less)])
                quantity, bound = (more, less) if isinstance(less, Number) else (less, more)
                if not isinstance(bound, Number):
                    quantity, bound = apply("neg", room), Number(0.0)
                title = quantity.name if isinstance(quantity, Ref) else text
                return Limit(text, room, operation == "lt", title, quantity, bound.value, quantity is not more)
        raise ModelError(
            f"The limit {text!r} must be one comparison of figures by <= or >=, as in 'quantile(net, 0.995) <= 2000'."
        )
