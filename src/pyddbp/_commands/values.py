"""The values of the command line's options, as `Model` takes them."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable
from typing import Any

from pyddbp._errors import ModelError
from pyddbp._io.findings import parse_finding
from pyddbp._language.asking import node_name
from pyddbp._language.labels import as_number
from pyddbp._language.specification import Specification
from pyddbp._results.distortions import distortion

_IS_LOWER = {"above": True, "at_least": True, "below": False, "at_most": False}


def read_evidence(findings: Iterable[str]) -> dict[str, Any]:
    """A lower and an upper bound on one node make a range. Any other repeat is a mistake."""
    evidence: dict[str, Any] = {}
    for text in findings:
        name, value = parse_finding(text)
        earlier = evidence.setdefault(name, value)
        if earlier == value:
            continue
        kinds = [*earlier, *value] if isinstance(earlier, dict) and isinstance(value, dict) else []
        if sorted(_IS_LOWER[kind] for kind in kinds) != [False, True]:
            raise ModelError(
                f"--evidence {text!r}: node {name!r} already has evidence; give one value, or a bound on each side"
            )
        evidence[name] = earlier | value
    return evidence


def read_interventions(settings: Iterable[str]) -> dict[str, Any]:
    do: dict[str, Any] = {}
    for text in settings:
        name, value = parse_finding(text) if "=" in text else (text, {})
        if isinstance(value, dict):
            raise ModelError(f"--do {text!r}: an intervention sets one value; write it like year=dry or rate=0.05")
        if do.setdefault(name, value) != value:
            raise ModelError(f"--do {text!r}: node {name!r} is already set to {do[name]!r}; give one value")
    return do


def read_analyses(model: Specification, options: argparse.Namespace) -> list[tuple[str, dict[str, Any]]]:
    """The command's own analysis, then those that its flags add, each as a method of `Model` and its arguments."""
    level = {"p": options.level}

    def allocation(total: str, parts: list[str], measure: dict[str, Any]) -> dict[str, Any]:
        return {
            "total": total,
            "parts": parts or model.parents(node_name(model._network, total, "allocate")),
            **measure,
        }

    own: dict[str, Any] = {}
    if options.command == "allocate":
        own = allocation(options.total, options.parts, _read_distortion(options.distortion) or level)
    elif options.command == "sensitivity":
        own = {"target": options.target, **level}
    elif options.command == "optimize":
        own = {name: getattr(options, name) for name in ("minimize", "maximize", "subject_to")}
        own["decisions"] = _read_decisions(model, options.decision)
    return [
        *([(options.command, own)] if own else []),
        *(("allocate", allocation(total, [], level)) for total in options.allocate),
        *(("sensitivity", {"target": target, **level}) for target in options.sensitivity),
    ]


def _read_distortion(text: str | None) -> dict[str, Any]:
    if text is None:
        return {}
    name, _, parameter = text.partition("=")
    if (number := as_number(parameter)) is None:
        raise ModelError(f"--distortion {text!r}: write it like wang=0.5, hazard=0.8 or dual=2")
    return {"distortion": distortion(name.strip(), number)}  # type: ignore[arg-type]


def _read_decisions(model: Specification, texts: Iterable[str]) -> dict[str, Any]:
    decisions: dict[str, Any] = {}
    for text in texts:
        name, _, choices = (part.strip() for part in text.partition("="))
        remedy = "write each decision once, like retention=50:500 or cover=none,basic,full"
        if not choices or name in decisions:
            raise ModelError(f"--decision {text!r}: {remedy}")
        values = [choice.strip() for choice in choices.split(",")]
        if model.labels(node_name(model._network, name, "--decision")):
            decisions[name] = values
            continue
        ends = re.split(r":|\.\.", choices)
        numbers = [as_number(each) for each in (ends if len(ends) > 1 else values)]
        if None in numbers or len(ends) > 2 or any(re.fullmatch(r"0\d\d", value) for value in values):
            raise ModelError(f"--decision {text!r}: {remedy}, with no commas inside numbers")
        decisions[name] = tuple(numbers) if len(ends) > 1 else numbers
    return decisions
