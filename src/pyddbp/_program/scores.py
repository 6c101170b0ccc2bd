"""Take the quantile at a probability from the normal score behind it, where there is one.

Floats run out 1e-16 short of 1, so `ppf(Pareto(1.5, 1), u)` would lose its tail, and be infinite where `u` rounds to 1.
"""

from __future__ import annotations

from dataclasses import replace

from pyddbp._language.core import Call, Definitions, Draw, Form, Joint, Member, Number, Ref, kinds_in, with_children
from pyddbp._language.folding import apply
from pyddbp._language.question import Question
from pyddbp._laws.families import FAMILIES
from pyddbp._laws.family_functions import AtScore, Ppf
from pyddbp._laws.functions import LOGIT, NDTR, NDTRI
from pyddbp._program.rewriting import ONE, ZERO, plain_parameters


def quantiles_at_scores(question: Question) -> Question:
    definitions = question.definitions
    if not any(map(_is_quantile, kinds_in(definitions))):
        return question
    return replace(question, definitions=_Rewriter(definitions).rewritten())


def _is_quantile(kind: type | str) -> bool:
    return isinstance(kind, Ppf) or kind in (NDTRI, LOGIT)


class _Rewriter:
    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions
        #: The name and the definition of the score behind each node that has been given one.
        self._scores: dict[str, tuple[str, Form]] = {}
        self._margins: dict[Joint, list[Form]] = {}

    def rewritten(self) -> Definitions:
        changed = {name: self._form(form) for name, form in self._definitions.nodes.items()}
        joints = {joint: replace(joint, margins=tuple(margins)) for joint, margins in self._margins.items()}
        nodes: dict[str, Form] = {}
        for name, form in changed.items():
            own, form = self._scores.get(name, (name, form))
            nodes[own] = Member(joints.get(form.joint, form.joint), form.index) if type(form) is Member else form
            if own != name:
                nodes[name] = Call(NDTR, (Ref(own),))
        return replace(self._definitions, nodes=nodes)

    def _form(self, form: Form) -> Form:
        form = with_children(form, self._form)
        if not (isinstance(form, Call) and _is_quantile(form.operation) and (score := self._score(form.arguments[0]))):
            return form
        if isinstance(form.operation, Ppf):
            return Call(AtScore(form.operation.family), (score, *form.arguments[1:]))
        return score if form.operation == NDTRI else Call(AtScore(FAMILIES["Logistic"]), (score, ZERO, ONE))

    def _score(self, level: Form) -> Form | None:
        """A form whose normal cdf can stand for this one."""
        match level:
            case Draw() if plain_parameters(level, "Uniform") == (0, 1):
                return Draw(FAMILIES["Normal"], (ZERO, ONE))
            case Call(operation, (score,)) if operation == NDTR:
                return self._form(score)
            case Call("add", (Call("neg", (other,)), Number(1))) if mirrored := self._score(other):
                return apply("neg", mirrored)
            case Member(joint, index) if joint.copula and (margin := self._score(joint.margins[index])):
                self._margins.setdefault(joint, list(joint.margins))[index] = margin
                return level
            case Ref(name):
                if name not in self._scores and (found := self._score(self._definitions.nodes[name])):
                    own = f"{name} (score)"
                    while own in self._definitions.nodes:
                        own += "'"
                    self._scores[name] = own, found
                return Ref(self._scores[name][0]) if name in self._scores else None
        return None
