"""The core language: what the engines read once a model has been checked.

Labels are gone (a label is its position among the node's labels), as are `layer`, subtraction, `>` and alternative
parameters. A `Ref` is one variable wherever it appears. Each *occurrence* of a random form is a fresh draw, even
when two occurrences are the same Python object.

A list is an ordinary form, its *entry*, that is read once for each place in the list. There a `Covariate`, and a `Ref`
to a node that is a list, give the value at that place, and whatever is random is drawn afresh. They belong to the
nearest `Entries`, `Total`, `Pick` or `Observation` around them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field, replace
from functools import reduce
from operator import attrgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

import pyddbp._rounding as rounding
from pyddbp._laws.copulas import Copula
from pyddbp._laws.family import Family
from pyddbp._laws.functions import Function
from pyddbp._records import record
from pyddbp._types import Array


class Contents(NamedTuple):
    """What one walk over a form finds."""

    #: The name at each `Ref`, in order and with repeats.
    names: tuple[str, ...]
    #: The types of its parts, their operations, and the names of their families. A negative number counts as "neg".
    kinds: frozenset[type | str]


class _Part:
    """A form never changes, so it keeps its contents: every pass over a question asks for them."""

    __slots__ = ("_contents",)
    _contents: Contents


@record
class Number(_Part):
    """A constant."""

    value: float


@record
class Covariate(_Part):
    """One number for each entry of a list, or for each observed value."""

    values: Array


@record
class Ref(_Part):
    """A node."""

    name: str


@record
class Call(_Part):
    """One of `OPERATIONS`. `add`, `min` and `max` take two or more arguments; truth is 0 or 1."""

    operation: str
    arguments: tuple[Form, ...]


@record
class Switch(_Part):
    """The branch whose key equals the selector. A value with no key is an error in the model."""

    selector: Form
    keys: tuple[float, ...]
    branches: tuple[Form, ...]


@record
class Draw(_Part):
    """A fresh draw from a family."""

    family: Family
    parameters: tuple[Form, ...]


@record
class Lookup(_Part):
    """A conditional table. `probabilities` has an axis for each parent's `keys`, then one for `values`."""

    parents: tuple[Form, ...]
    keys: tuple[tuple[float, ...], ...]
    values: tuple[float, ...]
    probabilities: Array


@record
class Mix(_Part):
    """One component, picked afresh. The weights must sum to 1."""

    weights: tuple[Form, ...]
    components: tuple[Form, ...]


@record
class Cut(_Part):
    """`inner`, drawn again until `low <= inner <= high`; the names in it keep their values."""

    inner: Form
    low: Form
    high: Form


@record
class Aggregate(_Part):
    """The sum or the greatest of `count` draws of `severity`, and 0 for none."""

    kind: Literal["sum", "largest"]
    count: Form
    severity: Form


@record
class Joint:
    """A joint distribution. Its members share one draw, and hold the same `Joint` object.

    With no `copula` it is a multivariate normal: `margins` are the means and `matrix` is the covariance. Under a
    copula, `matrix` is the correlation of its normals, or None if they are independent. `shape` is df or theta.
    """

    copula: Copula | None
    margins: tuple[Form, ...]
    matrix: Array | None = None
    shape: Form | None = None


@record
class Member(_Part):
    """One coordinate of a joint distribution. It is always the whole of a node's definition."""

    joint: Joint
    index: int


@record
class Claims(_Part):
    """A list of `count` draws of `size`. It is always the whole of a node's definition."""

    count: Form
    size: Form


@record
class Entries(_Part):
    """Any other list, also the whole of a node's definition. `over` is its length, or names the `Claims` it follows."""

    entry: Form
    over: Form


@record
class Total(_Part):
    """The sum or the greatest of a list's entries, and 0 for none. `over` is as in `Entries`."""

    kind: Literal["sum", "largest"]
    entry: Form
    over: Form


@record
class Pick(_Part):
    """One entry of a list of fixed length, picked afresh. `weights` has an entry for each, and draws nothing."""

    weights: Form
    entry: Form
    over: Number


Form: TypeAlias = (
    Number | Covariate | Ref | Call | Switch | Draw | Lookup | Mix | Cut | Aggregate | Member
    | Claims | Entries | Total | Pick
)  # fmt: skip
LIST_FORMS = frozenset({Claims, Entries, Total, Pick})


@record
class Observation:
    """Independent draws of one form, all seen."""

    form: Form
    values: Array


@record
class Definitions:
    """A checked model. Every node comes after the nodes that it names."""

    nodes: Mapping[str, Form]
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    observations: Mapping[str, Observation] = field(default_factory=dict)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """Give 0 or 1, and keep NaN so that an invalid value cannot hide behind a comparison."""

    def operation(*values: Any) -> Any:
        return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, test(*values))

    return operation


class _Operations(dict[str, Callable[..., Any]]):
    def __missing__(self, operation: str) -> Callable[..., Any]:
        if not isinstance(operation, Function):
            raise KeyError(operation)
        return operation.value


_ARITHMETIC: Mapping[str, Callable[..., Any]] = {
    "add": rounding.add,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": rounding.floor,
    "lt": _truth(rounding.less),
    "le": _truth(rounding.at_most),
    "eq": _truth(rounding.equal),
    "ne": _truth(lambda a, b: np.logical_not(rounding.equal(a, b))),
    "and": _truth(np.logical_and),
    "or": _truth(np.logical_or),
    "not": _truth(np.logical_not),
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}
#: The formula of each operation: those above, and any `Function`.
OPERATIONS: Mapping[str, Callable[..., Any]] = _Operations(_ARITHMETIC)


_CHILDREN: Mapping[type, Callable[[Any], tuple[Form, ...]]] = {
    Call: attrgetter("arguments"),
    Draw: attrgetter("parameters"),
    Lookup: attrgetter("parents"),
    Switch: lambda form: (form.selector, *form.branches),
    Mix: lambda form: form.weights + form.components,
    Cut: attrgetter("inner", "low", "high"),
    Aggregate: attrgetter("count", "severity"),
    Member: lambda form: (form.joint.margins[form.index], *filter(None, [form.joint.shape])),
    Claims: attrgetter("count", "size"),
    Entries: attrgetter("entry", "over"),
    Total: attrgetter("entry", "over"),
    Pick: attrgetter("weights", "entry"),
}
_DRAWING = frozenset({Draw, Lookup, Mix, Cut, Aggregate, Member, *LIST_FORMS})
_AFRESH = _DRAWING - {Total}


def children(form: Form) -> tuple[Form, ...]:
    find = _CHILDREN.get(type(form))
    return find(form) if find else ()


def with_children(form: Form, change: Callable[[Form], Form]) -> Form:
    """Copy a form with `change` applied to each child. A `Member` is kept, since its `Joint` is shared."""
    match form:
        case Call():
            return Call(form.operation, tuple(map(change, form.arguments)))
        case Draw():
            return Draw(form.family, tuple(map(change, form.parameters)))
        case Lookup():
            return replace(form, parents=tuple(map(change, form.parents)))
        case Switch():
            return Switch(change(form.selector), form.keys, tuple(map(change, form.branches)))
        case Mix():
            return Mix(tuple(map(change, form.weights)), tuple(map(change, form.components)))
        case Cut():
            return Cut(change(form.inner), change(form.low), change(form.high))
        case Aggregate():
            return Aggregate(form.kind, change(form.count), change(form.severity))
        case Claims():
            return Claims(change(form.count), change(form.size))
        case Entries() | Total():
            return replace(form, entry=change(form.entry), over=change(form.over))
        case Pick():
            return Pick(change(form.weights), change(form.entry), form.over)
    return form


def walk(form: Form) -> list[Form]:
    """Every part, each before its own parts and in the order of the text."""
    parts, pending = [], [form]
    while pending:
        parts.append(form := pending.pop())
        if find := _CHILDREN.get(type(form)):
            pending += find(form)[::-1]
    return parts


def entry_parts(entry: Form) -> list[Form]:
    """The parts of a list's entry, without those of the other lists that it totals or picks from."""
    parts = [entry]
    for part in parts:
        if type(part) not in (Total, Pick):
            parts += children(part)
    return parts


def is_list(definition: Form) -> bool:
    return type(definition) in (Claims, Entries)


def contents(form: Form) -> Contents:
    if (found := getattr(form, "_contents", None)) is None:
        names: list[str] = []
        kinds: set[type | str] = {type(form)}
        if type(form) is Call or type(form) is Draw:
            kinds.add(form.operation if type(form) is Call else form.family.name)  # type: ignore[union-attr]
        for part in _CHILDREN[type(form)](form) if type(form) in _CHILDREN else (form,):
            if type(part) is Ref:
                names.append(part.name)
            elif type(part) is Number and part.value < 0:
                kinds.add("neg")
            elif type(part) in _CHILDREN:
                inner = contents(part)
                names += inner.names
                kinds |= inner.kinds
            kinds.add(type(part))
        found = form._contents = Contents(tuple(names), frozenset(kinds))
    return found


def kinds_in(definitions: Definitions) -> frozenset[type | str]:
    """All the kinds in the contents, by which a pass can tell at once that it has nothing to do."""
    forms = [*definitions.nodes.values(), *(seen.form for seen in definitions.observations.values())]
    return frozenset().union(*[contents(form).kinds for form in forms])


def has_lists(definitions: Definitions) -> bool:
    return not kinds_in(definitions).isdisjoint(LIST_FORMS)


def draws_afresh(form: Form) -> bool:
    """Whether two readings of the form may differ, while the nodes that it names stay as they are."""
    return not _AFRESH.isdisjoint(contents(form).kinds)


def names_in(form: Form) -> list[str]:
    """The name at each `Ref`, in order and with repeats."""
    return list(contents(form).names)


def is_random(form: Form) -> bool:
    """Whether the form draws anything of its own, or totals a list: either way it is no plain formula."""
    return type(form) in _DRAWING or (type(form) in _CHILDREN and not _DRAWING.isdisjoint(contents(form).kinds))
