"""Binary factorization (Neil, Chen and Fenton): rewrite terms so that each has at most two wide variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto

from pyddbp._discretize.lowering.factor_graph import Branch, FactorGraph, Variable
from pyddbp._discretize.lowering.terms import Algebra, Term, arguments_of
from pyddbp._graph.binary import chain
from pyddbp._laws.family import Family
from pyddbp._program import domain
from pyddbp._program.domain import COMPARISONS, Domain
from pyddbp._traversal import post_order

#: The nominal size of a wide variable: one that is partitioned, or has more values than this.
WIDE = 64
#: A table may join two wide variables and two switches, and a law's argument one and two.
_MAX_ROWS = 4 * WIDE**2
_MAX_ARGUMENT_ROWS = 4 * WIDE
#: The length of the pieces into which a long sum of few-valued terms is cut.
_FEW_VALUED_RUN = 8

Addend = tuple[float, Term]


class Style(Enum):
    """Which engine the network is for. Equal networks can differ much in how well they suit one."""

    EXACT = auto()
    COUPLED = auto()
    #: The thesis's structure: sums from left to right, and joint members in their own order.
    PUBLISHED = auto()


class Factorizer:
    """Adds variables to a network, among them the intermediate ones that keep its tables small."""

    def __init__(self, algebra: Algebra, style: Style) -> None:
        self.algebra = algebra
        self.network = FactorGraph()
        #: The node being lowered, which new variables are named after.
        self.node = ""
        self.style = style
        self._sizes: list[int] = []
        self._narrowed: dict[Term, Term] = {}
        self._stored: dict[Term, Term] = {}

    def add_variable(self, branches: Sequence[Branch]) -> Term:
        index, values = len(self._sizes), domain.union([branch.domain for branch in branches])
        self._sizes.append(_nominal_size(values))
        self.network.variables[index] = Variable(self.node, tuple(branches), index, values)
        return self.algebra.variable(index, values, all(map(_is_diffuse, branches)))

    def equal_to(self, term: Term) -> Branch:
        return Branch(self.algebra.constant(1.0), None, (term,), term.domain)

    def drawn_from(self, family: Family, parameters: Sequence[Term]) -> Branch:
        values = domain.of_draw(family, [term.domain for term in parameters])
        return Branch(self.algebra.constant(1.0), family, tuple(parameters), values)

    def draw(self, family: Family, parameters: Sequence[Term]) -> Term:
        return self.add_variable([self.narrow_branch(self.drawn_from(family, parameters))])

    def narrow_branch(self, branch: Branch) -> Branch:
        arguments = tuple(map(self.argument if branch.law else self.narrow, branch.arguments))
        return Branch(self.narrow(branch.weight), branch.law, arguments, branch.domain)

    def store(self, term: Term) -> Term:
        """A variable equal to a narrow term."""
        if not term.arguments:
            return term
        if term not in self._stored:
            self._stored[term] = self.add_variable([self.equal_to(term)])
        return self._stored[term]

    def measure(self, *terms: Term) -> tuple[float, float]:
        """How many wide variables the terms have together, and the nominal rows of a table over all of them."""
        found: set[int] = set()
        for term in terms:
            if term.variables is None:
                return math.inf, math.inf
            found.update(term.variables)
        sizes = [self._sizes[index] for index in found]
        return sizes.count(WIDE), math.prod(sizes)

    def wide_variables(self, *terms: Term) -> frozenset[int]:
        return frozenset(index for term in terms for index in term.variables or () if self._sizes[index] == WIDE)

    def fits(self, *terms: Term) -> bool:
        wide, rows = self.measure(*terms)
        return wide <= 2 and rows <= _MAX_ROWS

    def argument(self, term: Term) -> Term:
        """An equal term with at most one wide variable."""
        term = self.narrow(term)
        wide, rows = self.measure(term)
        return self.store(term) if wide > 1 or rows > _MAX_ARGUMENT_ROWS else term

    def narrow(self, term: Term) -> Term:
        """An equal term with at most two wide variables, whose kinks each depend on one."""
        for part in post_order([term], arguments_of, self._narrowed):
            if part not in self._narrowed:
                narrowed = self._narrow_top(part, [self._narrowed[argument] for argument in part.arguments])
                self._narrowed[part] = self._narrowed[narrowed] = narrowed
        return self._narrowed[term]

    def _narrow_top(self, term: Term, arguments: list[Term]) -> Term:
        if not arguments:
            return term
        algebra = self.algebra
        if term.kind in COMPARISONS and self.measure(*arguments)[0] > 1 and all(a.variables for a in arguments):
            # Both a < b and b < a are read from the same difference.
            order = 1 if arguments[0].serial < arguments[1].serial else -1
            gap = self.argument(algebra.difference(*arguments[::order]))
            return algebra.call(term.kind, *(gap, algebra.constant(0.0))[::order])
        wide = {argument for argument in arguments if self.measure(argument)[0]}
        if len(wide) == 1:
            # A function of one quantity is best computed from that quantity's own cells.
            arguments = [self.argument(argument) if argument in wide else argument for argument in arguments]
        elif term.kind == "div" and arguments[1].domain.low < 0 < arguments[1].domain.high:
            arguments[1] = self.argument(arguments[1])
        elif term.kind in ("where", "switch"):
            arguments[0] = self.argument(arguments[0])
        if term.kind == "sum":
            return self._narrow_sum(term.data[0], list(zip(term.data[1], arguments, strict=True)))
        arguments = self._shrink(arguments)
        if term.kind == "switch" and not self.fits(*arguments):
            return self._narrow_switch(self.store(arguments[0]), term.data, arguments[1:])
        rebuilt = algebra.rebuilt(term, arguments)
        # As a variable, a floor is exact however many steps fall in one cell.
        return self.store(rebuilt) if term.kind == "floor" and wide else rebuilt

    def _shrink(self, arguments: list[Term]) -> list[Term]:
        """Store the arguments that gain most from it, until they fit together or none gains."""
        gains = {argument: self.measure(argument)[1] / _nominal_size(argument.domain) for argument in arguments}
        for chosen in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[chosen] <= 1 or self.fits(*arguments):
                break
            arguments = [self.store(chosen) if argument is chosen else argument for argument in arguments]
        return arguments

    def _narrow_switch(self, selector: Term, keys: tuple[float, ...], branches: list[Term]) -> Term:
        """Choose between two branches at a time."""
        algebra = self.algebra
        chosen = branches[-1]
        for key, branch in zip(keys[:-1], branches, strict=False):
            test = algebra.call("eq", selector, algebra.constant(key))
            chosen = algebra.call("where", *self._shrink([test, branch, chosen]))
        # A value with no key must stay an error.
        keyed = algebra.switch(selector, keys, [algebra.constant(0.0)] * len(keys))
        return algebra.sum(0.0, [(1.0, self.store(chosen)), (1.0, keyed)])

    def _narrow_sum(self, offset: float, addends: list[Addend]) -> Term:
        if self.fits(*(term for _, term in addends)):
            return self.algebra.sum(offset, addends)
        groups: dict[frozenset[int], list[Addend]] = {}
        for coefficient, term in addends:
            term = self.argument(self._stored.get(term, term))
            groups.setdefault(self.wide_variables(term), []).append((coefficient, term))
        few_valued = groups.pop(frozenset(), [])
        parts = [self._chain(groups[key]) for key in sorted(groups, key=min)]
        # A long run is cut into pieces, so that they too can be added as a balanced tree.
        run = _FEW_VALUED_RUN if len(few_valued) > 4 * _FEW_VALUED_RUN else max(len(few_valued), 1)
        parts += [self._chain(few_valued[start : start + run]) for start in range(0, len(few_valued), run)]
        chained = self.style is Style.PUBLISHED or self._needs_chain(parts)
        if not chained:
            # A balanced tree re-bins each addend log n times, where a chain does so up to n times.
            while len(parts) > 2:
                pairs = [parts[start : start + 2] for start in range(0, len(parts), 2)]
                parts = [self._chain([(1.0, part) for part in pair]) for pair in pairs]
        return self._chain([(1.0, part) for part in parts], offset)

    def _chain(self, addends: list[Addend], offset: float = 0.0) -> Term:
        """Add from left to right, storing the running total whenever the next addend would not fit."""

        def make_room(running: list[Addend], addend: Addend) -> list[Addend]:
            total, term = self._shrink([self.algebra.sum(0.0, running), addend[1]])
            return [(1.0, total), (addend[0], term)]

        return self.algebra.sum(offset, chain(addends, lambda some: self.fits(*(term for _, term in some)), make_room))

    def _needs_chain(self, parts: list[Term]) -> bool:
        """Balancing would raise the tree width of a time series, and the error of coupling dependent terms."""
        own = self.wide_variables(*parts)
        edges = [parent for index in own for parent in self.network.variables[index].parents]
        above = self.network.ancestors(edges)
        if self.style is Style.COUPLED:
            edges += [parent for index in above - own for parent in self.network.variables[index].parents]
            return len(edges) > len(above - own)
        return len(own & above) > 1


def _is_diffuse(branch: Branch) -> bool:
    if branch.law is None:
        return branch.arguments[0].is_diffuse
    return isinstance(branch.law, Family) and not branch.law.discrete


def _nominal_size(values: Domain) -> int:
    return WIDE if values.values is None else min(values.values.size, WIDE)
