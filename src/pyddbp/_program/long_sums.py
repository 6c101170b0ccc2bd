"""Write a long sum of terms that are independent, given a few causes, as the total of a list.

Terms that differ only in their numbers become one entry with columns, so that no term needs a variable of its own.
Like the rewrites of merging.py, this keeps every queried marginal and the probability of the evidence.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from pyddbp._language.core import (
    Aggregate,
    Call,
    Covariate,
    Draw,
    Form,
    Lookup,
    Mix,
    Number,
    Ref,
    Switch,
    Total,
    children,
    is_list,
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._language.folding import apply
from pyddbp._language.question import Question
from pyddbp._laws.families import FAMILIES
from pyddbp._program.algebra import outline, stack
from pyddbp._program.domain import COMPARISONS
from pyddbp._program.linear import Addend, addends, weighted_sum
from pyddbp._program.merging import private_nodes, with_nodes
from pyddbp._program.pruning import informed
from pyddbp._program.rewriting import fingerprint, plain_parameters, repeated_term

#: Fewer terms than this are as quick to add one by one.
_LONG_SUM = 12
#: Each cause multiplies the rows at which the sum is needed.
_MOST_CAUSES = 3
#: Every kind of term has columns as long as the whole list, so this bounds the kinds times the terms.
_MOST_CELLS = 10**6
#: A term may be spread over this many private nodes in a row, such as a borrower's assets, default and loss.
_MOST_DEPTH = 4
#: A count with more values than this is better given cells than listed.
_MOST_VALUES = 64
#: The operations that leave a continuous draw in its family, but for a shift, a scale and bounds.
_PIECEWISE_LINEAR = COMPARISONS | {"add", "neg", "mul", "div", "min", "max"}
#: For families whose sums stay in them: the power of the number of draws by which each parameter grows.
_ADDITIVE = {"Poisson": (1,), "NegativeBinomial": (1, 0), "Gamma": (1, 0), "Normal": (1, 0.5)}


def gather_long_sums(question: Question) -> Question:
    nodes = dict(question.definitions.nodes)
    changed = {name: draw for name, form in nodes.items() if (draw := _as_one_draw(form))}
    nodes |= changed
    calls = [form for form in nodes.values() if type(form) is Call]
    if calls and (len(nodes) >= _LONG_SUM or any(map(_has_long_sum, calls))):
        private, queried, below_evidence = private_nodes(question), set(question.query), informed(question)
        hidden, taken = private - queried, set[str]()
        for name, form in reversed(nodes.items()):
            if type(form) is Call and name not in taken:
                # A queried term may be copied as well, unless evidence on the sum would reach it.
                gathering = _Gathering(nodes, hidden, hidden if name in below_evidence else private)
                if (gathered := gathering.within(form)) is not form:
                    changed[name] = gathered
                taken |= gathering.partial_sums
    return with_nodes(question, nodes | changed) if changed else question


def _as_one_draw(form: Form) -> Form | None:
    """A fixed number of claims whose parameters have causes, where the family has a formula for their sum."""
    match form:
        case Aggregate("sum", Number(count), Draw(family, given)) if family.name in _ADDITIVE and count >= 1:
            if names_in(form) and not any(map(is_random, given)):
                pairs = zip(_ADDITIVE[family.name], given, strict=True)
                return Draw(family, tuple(apply("mul", Number(count**power), part) for power, part in pairs))
    return None


def _has_long_sum(form: Form) -> bool:
    return type(form) is Call and (len(form.arguments) >= _LONG_SUM or any(map(_has_long_sum, form.arguments)))


class _Gathering:
    """`hidden` nodes may be moved into the sum that names them, and `movable` ones moved or copied."""

    def __init__(self, nodes: dict[str, Form], hidden: set[str], movable: set[str]) -> None:
        self._nodes, self._hidden, self._movable = nodes, hidden, movable
        self.partial_sums: set[str] = set()

    def within(self, form: Form) -> Form:
        """The form itself, if it holds no long sum."""
        if type(form) is not Call:
            return form
        if form.operation == "add" and (gathered := self._sum(form)):
            return gathered
        arguments = tuple(map(self.within, form.arguments))
        return form if arguments == form.arguments else replace(form, arguments=arguments)

    def _sum(self, form: Form) -> Form | None:
        terms, pending, opened = [], list(addends(form)), set()
        for factor, term in pending:
            if (
                type(term) is Ref
                and term.name in self._hidden
                and getattr(self._nodes[term.name], "operation", 0) == "add"
            ):
                pending += addends(self._nodes[term.name], factor)
                opened.add(term.name)
            else:
                terms.append((factor, term))
        if len(terms) < _LONG_SUM:
            return None
        # Even where nothing comes of this sum, its parts need not be tried again.
        self.partial_sums |= opened
        drawn = [(factor, self._with_draws(term, _MOST_DEPTH)) for factor, term in terms]
        gathered, used = _gathered(drawn)
        return weighted_sum(gathered + [term for k, term in enumerate(terms) if k not in used]) if used else None

    def _with_draws(self, form: Form, depth: int) -> Form:
        """With definitions in place of the names that are read just once."""
        if type(form) is Ref and depth and form.name in self._movable and not is_list(self._nodes[form.name]):
            return self._with_draws(self._nodes[form.name], depth - 1)
        if type(form) in (Call, Switch, Mix, Draw) and names_in(form):
            return with_children(form, lambda part: self._with_draws(part, depth))
        return form


def _gathered(terms: list[Addend]) -> tuple[list[Addend], set[int]]:
    """What stands for some of the terms, and their positions."""
    names = [set(names_in(term)) for _, term in terms]
    able = [k for k, (_, term) in enumerate(terms) if is_random(term) and (not names[k] or not _is_smooth(term))]
    if len(set().union(*(names[k] for k in able))) > _MOST_CAUSES:
        able = [k for k in able if not names[k]]
    gathered: list[Addend] = []
    normals = {k: own for k in able if (own := plain_parameters(terms[k][1], "Normal"))}
    used = set(normals) if len(normals) >= _LONG_SUM else set()
    if used:
        means, sds = zip(*((terms[k][0] * mean, terms[k][0] * sd) for k, (mean, sd) in normals.items()), strict=True)
        gathered.append((1.0, Draw(FAMILIES["Normal"], (Number(math.fsum(means)), Number(math.hypot(*sds))))))
    alike: dict[object, list[int]] = {}
    for k in able:
        if k not in used:
            alike.setdefault((terms[k][0], fingerprint(terms[k][1])), []).append(k)
    kinds: dict[object, list[list[int]]] = {}
    for members in alike.values():
        kinds.setdefault(outline(terms[members[0]][1]), []).append(members)
    listed = []
    for groups in kinds.values():
        if len(members := sorted(chain(*groups))) >= _LONG_SUM and len(groups) == 1:
            factor, term = terms[members[0]]
            gathered.append((factor, Aggregate("sum", Number(float(len(members))), term)))
            used.update(members)
        else:
            listed.append([k for k in members if _continuous_draws((repeated_term(terms[k][1]) or terms[k])[1]) <= 1])
    listed = [members for members in listed if members]
    if _LONG_SUM <= (size := sum(map(len, listed))) <= _MOST_CELLS / max(len(listed), 1):
        gathered.append((1.0, _total([[terms[k] for k in members] for members in listed], size)))
        used.update(*listed)
    return gathered, used


def _is_smooth(term: Form) -> bool:
    """Whether it is a formula of continuous draws. Under causes, such terms are better served by slices or cells."""
    return not any(
        type(part) in (Aggregate, Lookup, Mix)
        or (type(part) is Draw and part.family.discrete)
        or (type(part) is Call and part.operation in COMPARISONS | {"max"})
        for part in walk(term)
    )


def _continuous_draws(form: Form) -> float:
    """How many continuous draws make up a value of the form. Infinite if arrays could not hold its law."""
    if not is_random(form):
        return 0
    match form:
        case Draw(family, given) if not any(map(is_random, given)):
            if not family.discrete or family.points is not None:
                return 1 - family.discrete
            numbers = plain_parameters(form, family.name)
            return 0 if numbers and family.support(*numbers)[1] < _MOST_VALUES else math.inf
        case Lookup(parents) if not any(map(is_random, parents)):
            return 0
        case Mix(weights, choices) if not any(map(is_random, weights)):
            return max(map(_continuous_draws, choices))
        case Switch() | Call("where"):
            selector, *branches = map(_continuous_draws, children(form))
            return math.inf if selector else max(branches)
        case Call(operation, arguments):
            count = sum(map(_continuous_draws, arguments))
            if operation in _PIECEWISE_LINEAR and count <= 1:
                return 0 if operation in COMPARISONS else count
    return math.inf


def _total(kinds: list[list[Addend]], size: int) -> Total:
    """Each kind is a branch of the entry. Its columns repeat their values over the places of the other kinds."""
    branches, first = [], 0
    for terms in kinds:
        records = [1] * len(terms)
        records[0] += first
        records[-1] += size - first - len(terms)
        branches.append(stack([Call("mul", (Number(factor), term)) for factor, term in terms], records))
        first += len(terms)
    kind = Covariate(np.repeat(np.arange(len(kinds), dtype=float), list(map(len, kinds))))
    entry = Switch(kind, tuple(map(float, range(len(kinds)))), tuple(branches)) if len(kinds) > 1 else branches[0]
    return Total("sum", entry, Number(float(size)))
