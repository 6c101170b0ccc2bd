"""Writing a TOML model file."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.model_file import FORMAT
from pyddbp._language.arguments import parts_of
from pyddbp._language.asking import plain_scenario
from pyddbp._language.expression import Expression
from pyddbp._language.network import Network, blaming
from pyddbp._language.parser import spell_names
from pyddbp._language.printing import spell
from pyddbp._language.scipy_bridge import Frozen
from pyddbp._language.specification import Specification

_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_NEEDS_ESCAPE = re.compile(r'["\\\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff]')


def as_toml(model: Specification) -> str:
    _refuse_unwritable(model._network)
    return "".join(f"{line}\n" for line in _lines(model))


def _refuse_unwritable(network: Network) -> None:
    sources = network.sources | {name: observed.distribution for name, observed in network.observed.items()}
    for name, source in sources.items():
        if network.groups.get(name, (name,))[0] != name:
            continue
        if any(isinstance(part, Frozen) and not part.can_be_written() for part in parts_of(source)):
            raise ModelError(
                f"Node {name!r} cannot be saved, since its SciPy distribution is not one that scipy.stats provides by "
                "name. Use one that is, or Empirical, or pickle the model."
            )


def _lines(model: Specification) -> Iterator[str]:
    network = model._network
    nodes, observations = network.text()
    yield from (f"format = {FORMAT}", "", "[nodes]")
    for names, text in nodes.items():
        key = names[0]
        if key in network.groups:
            key = spell_names(names)
            while (key,) in nodes and key not in network.groups:  # A plain node may be called "a, b" too.
                key += " "
        yield f"{_key(key)} = {_value(text)}"
    for name, (distribution, text) in observations.items():
        values = network.observed[name].values
        has_formulas = any(isinstance(part, Expression) for part in parts_of(values))
        yield from ("", f"[observations.{_key(name)}]", f"distribution = {_value(distribution)}")
        yield f"values = {_value(text if has_formulas else values)}"
    for name, given in model.scenarios.items():
        with blaming("Scenario", name):
            scenario = plain_scenario(network, given.get("evidence"), given.get("do"))
        yield from ("", f"[scenarios.{_key(name)}]")
        yield from (f"{part} = {_value(entries)}" for part, entries in scenario.items() if entries)


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, str):
        return '"' + _NEEDS_ESCAPE.sub(_escape, value) + '"'
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, np.ndarray | tuple | list):
        return f"[{', '.join(map(_value, value.tolist() if isinstance(value, np.ndarray) else value))}]"
    return spell(value).lower()


def _escape(match: re.Match[str]) -> str:
    return "\\" + match[0] if match[0] in '"\\' else f"\\u{ord(match[0]):04x}"
