"""Write docs/reference.md from the signatures and docstrings of the public names. A test checks that it is current."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyddbp as bp
from pyddbp._analysis.allocation import Allocation
from pyddbp._analysis.effects import Sensitivity
from pyddbp._analysis.optimum import Optimum
from pyddbp._analysis.outcomes import NamedOutcomes
from pyddbp._analysis.regions import RegionGraph
from pyddbp._language.distributions import Distribution

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"
#: What users get hold of, and whose members are listed.
_HOLDERS = (bp.Model, bp.Result, bp.Marginal, Allocation, Sensitivity, Optimum, NamedOutcomes, RegionGraph, bp.Node)


def page() -> str:
    public = {name: getattr(bp, name) for name in sorted(bp.__all__, key=str.lower) if name != "__version__"}
    sections: dict[str, list[str]] = {"Distributions": [], "Functions": [], "Errors and warnings": []}
    for name, thing in public.items():
        if not isinstance(thing, type):
            sections["Functions"].append(_entry(name + _signature(thing), thing.__doc__))
        elif issubclass(thing, Exception):
            sections["Errors and warnings"].append(_entry(name, thing.__doc__))
        elif issubclass(thing, Distribution):
            usage, _, text = (thing.__doc__ or "").partition("\n\n")
            sections["Distributions"].append(_entry(usage.replace(" or ", "`** or **`"), text))
        elif thing not in (*_HOLDERS, bp.Expression):
            sections["Distributions"].append(_entry(name + _signature(thing), thing.__doc__))
    blocks = ["# Reference", "Every public name, from its docstring. `python .ci/reference.py` writes this page."]
    for holder in (*_HOLDERS, bp.Expression):
        blocks += [f"## {holder.__name__}", _markdown(holder.__doc__), *_members(holder)]
    for heading, entries in sections.items():
        blocks += [f"## {heading}", *entries]
    return "\n\n".join(blocks) + "\n"


def _members(holder: type) -> Iterator[str]:
    for name in sorted(set(dir(holder)) - set(dir(Mapping))):
        member = getattr(holder, name)
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property)):
            yield _entry(name + (_signature(member) if callable(member) else ""), member.__doc__)


def _signature(function: Any) -> str:
    """The names and the defaults. An editor shows the types."""
    parameters = inspect.signature(function).parameters.values()
    shown = [
        own.replace(annotation=own.empty) for own in parameters if own.name != "self" and own.annotation != "Never"
    ]
    return str(inspect.Signature(shown)).replace("(/)", "()").replace("(/, ", "(")


def _entry(heading: str, docstring: str | None) -> str:
    return f"**`{heading}`**" + (f"\\\n{_markdown(docstring)}" if docstring else "")


def _markdown(docstring: str | None) -> str:
    """Lines such as "rtol: the accuracy" become a list, and the stars of formulas are kept from making emphasis."""
    lines = []
    for line in inspect.cleandoc(docstring or "").splitlines():
        line = "`".join(part if at % 2 else part.replace("*", "\\*") for at, part in enumerate(line.split("`")))
        names, colon, text = line.partition(": ")
        is_argument = colon and all(name.isidentifier() and name.islower() for name in names.split(", "))
        lines.append(f"- `{names}`: {text}" if is_argument else line)
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
