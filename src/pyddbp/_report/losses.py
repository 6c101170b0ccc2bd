"""Which nodes are losses. A model does not say, so this goes by their names and by how they are built."""

from __future__ import annotations

import re

from pyddbp._language.core import Aggregate, Call, Cut, Definitions, Draw, Form, Mix, Ref, Switch, Total, is_list
from pyddbp._program.linear import named_addends

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_LOSS_WORDS = frozenset(
    """loss losses cost costs gross net ceded retained recovery recoveries damage damages payout paid incurred
    reserve reserves shortfall deficit aep oep total""".split()  # noqa: SIM905
)
_OTHER_WORDS = frozenset(
    """inflation factor index rate frequency count number probability chance share mean sd scale shape trend
    profit surplus income revenue return returns premium value npv time duration days delay""".split()  # noqa: SIM905
)
#: Operations whose result is in the units of an argument.
_KEEPS_UNITS = frozenset(("add", "neg", "mul", "min", "max", "abs", "floor"))


def find_losses(definitions: Definitions) -> frozenset[str]:
    """Totals of claims, sums of several nodes, what is made from those, and their parts."""
    losses: set[str] = set()
    eligible = {
        name for name in definitions.nodes if name not in definitions.labels and not _words(name) & _OTHER_WORDS
    }
    for name, form in definitions.nodes.items():
        is_loss = _words(name) & _LOSS_WORDS or len(_parts_of_sum(form)) > 1 or _is_amount(form, losses)
        if is_loss and name in eligible and not is_list(form):
            losses.add(name)
    for name in reversed(list(definitions.nodes)):
        if name in losses:
            losses.update(eligible.intersection(_parts_of_sum(definitions.nodes[name])))
    return frozenset(name for name in losses if not _is_count(definitions.nodes[name]))


def _parts_of_sum(form: Form) -> list[str]:
    """The nodes that a form adds up, unless it takes some away."""
    factors = named_addends(form)
    return list(factors) if all(factor > 0 for factor in factors.values()) else []


def _words(name: str) -> set[str]:
    return {word.lower() for word in _WORD.findall(name)}


def _is_count(form: Form) -> bool:
    if isinstance(form, Draw):
        return form.family.name in ("Bernoulli", "Binomial", "Poisson", "Geometric", "NegativeBinomial")
    if isinstance(form, Total | Aggregate):
        return _is_count(form.entry if isinstance(form, Total) else form.severity)
    return isinstance(form, Call) and form.operation in ("lt", "le", "eq", "ne", "and", "or", "not")


def _is_amount(form: Form, losses: set[str]) -> bool:
    match form:
        case Aggregate() | Total():
            return not _is_count(form)
        case Ref(name):
            return name in losses
        case Call("where", (_, *parts)) | Switch(branches=[*parts]) | Mix(components=[*parts]):
            return any(_is_amount(part, losses) for part in parts)
        case Call("div", (part, below)):
            return _is_amount(part, losses) and not _is_amount(below, losses)
        case Call(operation, arguments) if operation in _KEEPS_UNITS:
            return any(_is_amount(part, losses) for part in arguments)
        case Cut(inner):
            return _is_amount(inner, losses)
    return False
