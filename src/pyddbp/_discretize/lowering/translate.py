"""Translate core forms to terms, adding a variable for each draw."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.memo import Memo
from pyddbp._discretize.lowering.binary import Factorizer, Style
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._discretize.lowering.helper_families import Shifted, TableFamily
from pyddbp._discretize.lowering.joints import CopulaScores, Quantile
from pyddbp._discretize.lowering.terms import Algebra, Term
from pyddbp._language import core
from pyddbp._language.core import Form, is_random
from pyddbp._laws.families import FAMILIES
from pyddbp._program import rewriting
from pyddbp._program.linear import Addend, split_noise
from pyddbp._program.tails import domain_of
from pyddbp._results.marginal import Marginal


@dataclass(frozen=True, slots=True)
class Lowering:
    rtol: float
    #: Gives the distribution of a form without names, to a given rtol.
    solve: Callable[[Form, float], Marginal]
    style: Style
    memo: Memo | None
    threads: int


class Use(Enum):
    UNSEEN = auto()
    SEEN_ONCE = auto()
    #: Every datum draws afresh, so no draw may become a variable.
    SEEN_MANY_TIMES = auto()


class Translator:
    def __init__(self, options: Lowering) -> None:
        self._options = options
        self.algebra = Algebra()
        self.factorizer = Factorizer(self.algebra, options.style)
        #: The term of each node translated so far.
        self.nodes: dict[str, Term] = {}
        self._copulas: dict[core.Joint, CopulaScores] = {}

    def term(self, form: Form) -> Term:
        algebra = self.algebra
        match form:
            case core.Number():
                return algebra.constant(form.value)
            case core.Ref():
                return self.nodes[form.name]
            case core.Covariate():
                return algebra.covariate(form.values)
            case core.Member():
                return self._copula_member(form)
        return self.choose(self.branches(form, Use.UNSEEN)) if is_random(form) else self._of_parts(form)

    def _of_parts(self, form: Form) -> Term:
        parts = [self.term(part) for part in core.children(form)]
        if isinstance(form, core.Switch):
            return self.algebra.switch(parts[0], form.keys, parts[1:])
        assert isinstance(form, core.Call)
        return self.algebra.call(form.operation, *parts)

    def with_own_noise(self, form: Form) -> Term:
        """A normal as its mean plus a variable for the noise."""
        (branch,) = self.branches(form, Use.UNSEEN)
        mean, sd = branch.arguments
        return self.algebra.call(
            "add", mean, self.factorizer.draw(FAMILIES["Normal"], [self.algebra.constant(0.0), sd])
        )

    def branches(self, form: Form, use: Use) -> list[Branch]:
        """The form as a weighted choice among laws and values."""
        form = rewriting.fold_symmetric(rewriting.merge_branches(form))
        choices = list(self._choices(form, use))
        if not choices:
            return [self._branch(form, use)]
        return [
            replace(branch, weight=self.algebra.call("mul", weight, branch.weight))
            for weight, part in choices
            if not (weight.is_constant and weight.data == 0)
            for branch in self.branches(part, use)
        ] or [self.factorizer.equal_to(self.algebra.constant(np.nan))]

    def _choices(self, form: Form, use: Use) -> Iterator[tuple[Term, Form]]:
        def shared(*parts: Form) -> bool:
            return use is not Use.SEEN_MANY_TIMES or not any(map(is_random, parts))

        if isinstance(form, core.Mix) and shared(*form.weights):
            yield from zip(map(self.term, form.weights), form.components, strict=True)
        elif (switch := rewriting.as_switch(form)) and shared(switch.selector):
            selector = self.term(switch.selector)
            for key, part in zip(switch.keys, switch.branches, strict=True):
                yield self.algebra.call("eq", selector, self.algebra.constant(key)), part

    def choose(self, branches: list[Branch]) -> Term:
        """A term that is distributed as these branches."""
        factorizer, algebra = self.factorizer, self.algebra
        first = branches[0]
        if len(branches) == 1 and first.law is None and first.weight is algebra.constant(1.0):
            return first.arguments[0]
        branches = [factorizer.narrow_branch(branch) for branch in branches]
        if len(branches) == 1 or factorizer.fits(*(term for branch in branches for term in branch.terms)):
            return factorizer.add_variable(branches)
        keys = tuple(map(float, range(len(branches))))
        picks = [factorizer.equal_to(algebra.constant(key)) for key in keys]
        pick = factorizer.add_variable([replace(p, weight=b.weight) for p, b in zip(picks, branches, strict=True)])
        parts = [self.choose([replace(branch, weight=algebra.constant(1.0))]) for branch in branches]
        return algebra.switch(pick, keys, parts)

    def _branch(self, form: Form, use: Use) -> Branch:
        factorizer, algebra = self.factorizer, self.algebra
        noise = split_noise(form)
        if use is Use.SEEN_MANY_TIMES and is_random(form):
            shared = (*(term for _, term in noise[0]), *noise[2].parameters) if noise else core.children(form)
            if not (noise or isinstance(form, core.Draw | core.Lookup)) or any(map(is_random, shared)):
                return self._template(form)
        match form:
            case core.Draw():
                return self._draw(form, use)
            case core.Lookup():
                return factorizer.drawn_from(TableFamily(form), [self.term(parent) for parent in form.parents])
            case core.Aggregate() if (plain := rewriting.without_shared_shift(form)) and self._is_count(form.count):
                return factorizer.equal_to(self.term(plain))
            case core.Aggregate() if scaled := rewriting.split_scale(form.severity, self._is_continuous_scale):
                total = self.term(replace(form, severity=scaled[1]))
                return factorizer.equal_to(algebra.call("mul", self.term(scaled[0]), total))
            case core.Aggregate() | core.Cut() | core.Total() | core.Pick():
                return self._template(form)
            case core.Call() if noise and (use is not Use.UNSEEN or noise[2].family.name == "Normal"):
                return self._noisy(*noise)
            case core.Call() | core.Switch():
                return factorizer.equal_to(self._of_parts(form))
        return factorizer.equal_to(self.term(form))

    def _draw(self, form: core.Draw, use: Use) -> Branch:
        factorizer, algebra, family = self.factorizer, self.algebra, form.family
        parameters = [self.term(parameter) for parameter in form.parameters]
        wide = [position for position, term in enumerate(parameters) if factorizer.measure(term)[0]]
        if use is not Use.UNSEEN or family.name in ("Normal", "LogNormal"):
            return factorizer.drawn_from(family, parameters)
        # A sum's or a product's table is sparse, and stays right however narrow the draw is beside its parent's cells.
        outer: list[tuple[str, Term]] = []
        if family.location is not None and (family.location in wide or (family.scale in wide and len(wide) > 1)):
            outer.append(("add", parameters[family.location]))
            parameters[family.location] = algebra.constant(0.0)
        if (
            family.scale is not None
            and family.scale in wide
            and len(wide) > 1
            and parameters[family.scale].domain.low >= 0
        ):
            outer.append(("mul", parameters[family.scale]))
            parameters[family.scale] = algebra.constant(1.0)
        if not outer:
            return factorizer.drawn_from(family, parameters)
        term = factorizer.draw(family, parameters)
        for operation, other in reversed(outer):
            term = algebra.call(operation, other, term)
        return factorizer.equal_to(term)

    def _noisy(self, shift: list[Addend], factor: float, draw: core.Draw) -> Branch:
        algebra = self.algebra
        addends = [(coefficient, self.term(part)) for coefficient, part in shift]
        parameters = [self.term(parameter) for parameter in draw.parameters]
        if draw.family.name != "Normal":
            return self.factorizer.drawn_from(Shifted(draw.family, factor), [*parameters, algebra.sum(0.0, addends)])
        mean, sd = (
            algebra.sum(0.0, [*addends, (factor, parameters[0])]),
            algebra.sum(0.0, [(abs(factor), parameters[1])]),
        )
        return self.factorizer.drawn_from(draw.family, [mean, sd])

    def _is_count(self, form: Form) -> bool:
        """If it is not proved to be, the compound law must see it, to say so."""
        values = domain_of(form, {name: self.nodes[name].domain for name in core.names_in(form)})
        return values.low >= 0 and values.step >= 1 and float(values.step).is_integer()

    def _is_continuous_scale(self, form: Form) -> bool:
        values = self.term(form).domain
        return values.values is None and values.low >= 0

    def _template(self, form: Form) -> Branch:
        """Leave a form whole, with a name in place of each part that draws nothing."""
        arguments: dict[Term, int] = {}

        def named(part: Form) -> Form:
            term = self.term(part)
            if term.is_constant:
                return core.Number(float(term.data))
            return core.Ref(str(arguments.setdefault(term, len(arguments))))

        template = rewriting.with_inputs(form, named)
        options, node = self._options, self.factorizer.node
        law = FormLaw(template, node, options.solve, options.rtol, options.memo, options.threads)
        values = domain_of(template, {str(position): term.domain for term, position in arguments.items()})
        return Branch(self.algebra.constant(1.0), law, tuple(arguments), values)

    def _copula_member(self, form: core.Member) -> Term:
        joint = form.joint
        if joint not in self._copulas:
            shape = None if joint.shape is None else self.term(joint.shape)
            self._copulas[joint] = CopulaScores(joint, shape, self.factorizer)
        margin = joint.margins[form.index]
        if isinstance(margin, core.Draw) and not any(map(is_random, margin.parameters)):
            branch = self.factorizer.drawn_from(margin.family, [self.term(part) for part in margin.parameters])
        elif is_random(margin):
            branch = self._template(margin)
        else:
            return self.term(margin)
        assert branch.law is not None
        score = self._copulas[joint].score(form.index)
        quantile = Quantile(branch.law)
        self.factorizer.network.term_errors.append(lambda: quantile.error)
        return self.algebra.rising(quantile, [score, *branch.arguments], branch.domain)
