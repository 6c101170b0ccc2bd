"""The options that an analysis shares with `Model.infer`, and the inferences that it makes with them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from pyddbp._engines.interface import Answer, Mean, Settings
from pyddbp._engines.routes import answer, means
from pyddbp._errors import AccuracyWarning, ModelError
from pyddbp._language.core import Draw, Form, Ref
from pyddbp._language.printing import received, suggest
from pyddbp._language.question import Exactly, Finding, Question
from pyddbp._laws.families import FAMILIES
from pyddbp._options import DEFAULTS, check_method, make_settings, open_progress


def read_options(caller: str, given: Mapping[str, Any], allowed: type) -> tuple[dict[str, Any], str, Settings]:
    """All the options with their defaults, then the method and the settings that they give."""
    options = dict.fromkeys(allowed.__annotations__) | DEFAULTS
    for name in given:
        if name not in options:
            raise ModelError(f"{caller} has no option {name!r}. {suggest(name, options, 'options')}")
    options |= given
    settings = make_settings(options["rtol"], options["max_memory"], options["threads"])
    return options, check_method(options["method"]), settings


def check_level(p: Any, caller: str) -> float:
    if isinstance(p, bool) or not isinstance(p, Real) or not 0 < float(p) < 1:
        raise ModelError(f"{caller} needs a level p between 0 and 1, such as 0.99, not {received(p)}.")
    return float(p)


def require_numeric(question: Question, name: str, role: str) -> None:
    if name in question.definitions.labels:
        raise ModelError(
            f"Node {name!r} has labels, so it cannot be {role}. Use a numeric node, such as {name} == label."
        )


def with_node(question: Question, hint: str, form: Form) -> tuple[Question, str]:
    """The question about a model with one more node, and that node's name."""
    nodes = question.definitions.nodes
    while hint in nodes:
        hint += "'"
    return replace(question, definitions=replace(question.definitions, nodes={**nodes, hint: form})), hint


def with_finding(question: Question, name: str, finding: Finding) -> Question:
    if name in question.evidence:
        question, name = with_node(question, name, Ref(name))
    return replace(question, evidence={**question.evidence, name: finding})


def weighed(question: Question, name: str, weight: Form) -> Question:
    """The question in which each outcome counts in proportion to a function of this node, from 0 to 1."""
    question, name = with_node(question, f"weight of {name}", Draw(FAMILIES["Bernoulli"], (weight,)))
    return with_finding(question, name, Exactly(1.0))


@dataclass(slots=True)
class Inquiry:
    """The inferences of one analysis."""

    method: str
    settings: Settings
    #: Whether the sampler has had to answer, which makes means far cheaper than whole marginals.
    is_sampling: bool = False

    @classmethod
    @contextmanager
    def open(cls, method: str, settings: Settings, progress: Any) -> Iterator[Inquiry]:
        with open_progress(progress) as report:
            yield cls(method, replace(settings, progress=report or settings.progress))

    def ask(self, question: Question, names: list[str], rtol: float) -> Answer:
        return self._follow(answer, question, names, rtol)

    def means(self, question: Question, names: list[str], rtol: float) -> list[Mean]:
        """From one pass, however many nodes there are."""
        found = self._follow(means, question, names, rtol).means
        return [found[name] for name in names]

    def _follow(self, route: Callable[..., Answer], question: Question, names: list[str], rtol: float) -> Answer:
        found = route(replace(question, query=tuple(names)), self.method, replace(self.settings, rtol=rtol))
        self.is_sampling |= found.method == "sample"
        return found


def warn_if_short(what: str, error: float, rtol: float) -> None:
    if not error <= rtol:
        warnings.warn(
            f"{what} is short of rtol={rtol:g}, with an estimated error of {error:.2g}. Try a larger rtol, more "
            "max_memory or another method.",
            AccuracyWarning,
            stacklevel=4,
        )
