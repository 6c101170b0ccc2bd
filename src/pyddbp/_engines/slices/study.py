"""What one total needs of a portfolio, together with the evidence: its lines, their joints, and the slicing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.factors import Factors
from pyddbp._engines.slices.formulas import rough_parts
from pyddbp._engines.slices.portfolio import Portfolio
from pyddbp._engines.slices.slicing import Dependence, Slicing
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Form, Joint, Member, Ref, children, is_random, names_in
from pyddbp._language.question import Between, Finding

#: Of a joint's members at these indices, and the places among them of those that are watched.
Factorize = Callable[[Joint, tuple[int, ...], tuple[int, ...]], Factors]


class SlicedQuestion:
    """With `for_means`, only the means of the `wanted` nodes are. Those may then be any narrow nodes and totals."""

    def __init__(
        self,
        portfolio: Portfolio,
        total: str | None,
        wanted: Sequence[str],
        for_means: bool,
        factorize: Factorize,
        settings: Settings,
    ) -> None:
        self.portfolio, self.total, self.wanted, self.for_means = portfolio, total, wanted, for_means
        self.addends = {} if total is None else portfolio.addends(total)
        evidence = portfolio.question.evidence
        seen = [name for name in evidence if name in portfolio.narrow]
        read = [name for name in wanted if name in portfolio.narrow or (for_means and portfolio.is_sum(name))]
        #: The terms of each node that is read from the lines' posteriors.
        self.terms = {name: portfolio.addends(name) for name in read}
        #: For each line, the functions of it that are computed.
        self.forms: dict[str | None, list[Form]] = defaultdict(list)
        for terms in (self.addends, *self.terms.values(), *map(portfolio.addends, seen)):
            for line, form in terms.items():
                self.forms[line].append(form)
        #: The lines whose posteriors are read.
        self.watched = set() if for_means else {portfolio.narrow[name] for name in read} - {None}
        self.dependences = self._dependences(factorize)
        members = [name for dependence in self.dependences for name in dependence.members]
        self.lines = list(dict.fromkeys([*members, *(name for name in self.forms if name is not None)]))
        used = [*(form for forms in self.forms.values() for form in forms), *(portfolio.draws[n] for n in self.lines)]
        self.causes = portfolio.causes_of(*used)
        self.slicing = Slicing(portfolio, self.causes, self.dependences, settings)
        self._check_smooth([*used, *(portfolio.draws[name] for name in self.causes)])
        for name in seen:
            self._check_finding(name, evidence[name])

    def varies(self, form: Form) -> bool:
        """Whether it depends on the causes."""
        return not self.portfolio.sources(form).isdisjoint(self.causes)

    def moves(self, form: Form) -> bool:
        """Whether it depends on a cause that has a density."""
        return not self.portfolio.sources(form).isdisjoint(self.slicing.continuous)

    def findings(self, variable: str) -> list[tuple[Form, Finding]]:
        """On the functions of a line or a total."""
        portfolio = self.portfolio
        return [
            (portfolio.formulas.written_out(Ref(name), variable), finding)
            for name, finding in portfolio.question.evidence.items()
            if variable in (portfolio.narrow.get(name), portfolio.stems.get(name))
        ]

    def is_readable(self, name: str) -> bool:
        """Whether a node's posterior is that of one variable, or of causes that take separate values."""
        portfolio, own = self.portfolio, Ref(name)
        if self.for_means or name in portfolio.stems:
            return True
        if portfolio.narrow[name] is not None:
            return not self.varies(own)
        source, *others = portfolio.sources(own) or [""]
        is_root = isinstance(form := portfolio.draws.get(source), Draw) and not names_in(form)
        return not self.moves(own) or (is_root and not others and not self.slicing.is_scattered)

    def _dependences(self, factorize: Factorize) -> list[Dependence]:
        joined: dict[Joint, dict[int, str]] = defaultdict(dict)
        for name in self.forms:
            if name is not None and isinstance(form := self.portfolio.draws[name], Member):
                joined[form.joint][form.index] = name
        found = []
        for joint, names in joined.items():
            indices, members = zip(*sorted(names.items()), strict=True)
            if len(members) > 1:
                watched = tuple(place for place, name in enumerate(members) if name in self.watched)
                found.append(Dependence(joint, members, indices, factorize(joint, indices, watched)))
        return found

    def _check_smooth(self, forms: list[Form]) -> None:
        """Slices at fixed places would not follow a kink or a jump in a cause, and refinement might not show it."""
        portfolio, causes = self.portfolio, set(self.causes)
        pending = list(forms) if self.slicing.continuous else []
        while pending:
            if is_random(form := pending.pop()):
                pending += children(form)
            elif self.moves(form):
                for part in rough_parts(portfolio.formulas.written_out(form)):
                    if self.moves(part) and portfolio.sources(part) <= causes:
                        raise Unsuited

    def _check_finding(self, name: str, finding: Finding) -> None:
        if self.portfolio.narrow[name] is not None:
            is_allowed = not self.varies(Ref(name))
        else:
            is_allowed = not self.moves(Ref(name)) or (name in self.slicing.continuous and isinstance(finding, Between))
        if not is_allowed or (isinstance(finding, Between) and not np.isfinite(finding[:2]).any()):
            raise Unsuited
