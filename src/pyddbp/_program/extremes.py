"""Rewrite the least or the greatest of a chain of nodes, so that the network stays a chain.

`min(u1, ..., u10) < 0` needs a running minimum beside each surplus, and so tables over four continuous variables. Asked
year by year, it needs only a running yes or no. Where the minimum itself is wanted, and the nodes are the partial sums
of independent steps, Lindley's recursion gives it from the last step backwards, with one variable at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import pairwise

from pyddbp._language.core import Call, Form, Member, Number, Ref, is_random, names_in
from pyddbp._language.question import Question
from pyddbp._program.linear import addends, weighted_sum
from pyddbp._program.merging import count_uses, with_nodes
from pyddbp._program.pruning import informed, prune

#: With fewer arguments, the running extreme is no wider than its flags.
_MANY = 3
#: The recursion nests twice for each step, and forms are walked by recursion too.
_LONGEST = 60


def chain_extremes(question: Question) -> Question:
    for name in question.definitions.nodes:
        nodes = question.definitions.nodes
        if name in nodes and _is_long_extreme(nodes[name]) and (backwards := _backwards(name, question)):
            question = prune(with_nodes(question, {**nodes, name: backwards}))
    nodes = question.definitions.nodes
    changed = {name: new for name, form in nodes.items() if (new := _flags(form, nodes)) is not form}
    return with_nodes(question, {**nodes, **changed}) if changed else question


def _is_long_extreme(form: Form) -> bool:
    return type(form) is Call and form.operation in ("min", "max") and len(form.arguments) >= _MANY


def _rivals(form: Form, operation: str, nodes: Mapping[str, Form]) -> list[Form]:
    """What a form is the least, or the greatest, of. Running extremes that have names are looked through."""
    found, pending, seen = [], [form], set()
    while pending:
        own = part = pending.pop()
        if type(part) is Ref and part.name not in seen and not is_random(nodes[part.name]):
            seen.add(part.name)
            own = nodes[part.name]
        if type(own) is Call and own.operation == operation:
            pending += own.arguments[::-1]
        else:
            found.append(part)
    return found


def _flags(form: Form, nodes: Mapping[str, Form]) -> Form:
    """With each comparison of a long extreme and a number made argument by argument. The form itself if it has none."""
    if type(form) is not Call:
        return form
    for side in (0, 1) if form.operation in ("lt", "le") else ():
        extreme, bound = form.arguments[side], form.arguments[1 - side]
        for operation in ("min", "max") if type(bound) is Number else ():
            if len(rivals := _rivals(extreme, operation, nodes)) >= _MANY:
                tests = tuple(Call(form.operation, (bound, own) if side else (own, bound)) for own in rivals)
                # Among truths, the greatest is "or" and the least is "and".
                return Call("max" if (operation == "min") != side else "min", tests)
    arguments = tuple(_flags(part, nodes) for part in form.arguments)
    return form if arguments == form.arguments else replace(form, arguments=arguments)


def _backwards(name: str, question: Question) -> Form | None:
    """min(s1, s2, s3) as d1 + min(0, d2 + min(0, d3)), where d are the steps, drawn again."""
    nodes, extreme = question.definitions.nodes, question.definitions.nodes[name]
    assert type(extreme) is Call
    chain = [part.name for part in extreme.arguments if type(part) is Ref]
    uses, below_evidence = count_uses(question.definitions), informed(question)
    # The copies are independent of the chain, so nothing else may join it to the extreme.
    is_alone = all(uses[link] == 1 + (link != chain[-1]) for link in chain) and len(set(chain)) == len(
        extreme.arguments
    )
    if not is_alone or len(chain) > _LONGEST or chain[0] in below_evidence or type(nodes[chain[0]]) is Member:
        return None
    steps = [nodes[chain[0]]]
    for before, link in pairwise(chain):
        terms = list(addends(nodes[link]))
        step = [
            (factor, term) for factor, term in terms if not (type(term) is Ref and term.name == before and factor == 1)
        ]
        if len(step) == len(terms) or not step or not set(chain).isdisjoint(names_in(weighted_sum(step))):
            return None
        steps.append(weighted_sum(step))
    return reduce(lambda later, step: Call("add", (step, Call(extreme.operation, (Number(0.0), later)))), steps[::-1])
