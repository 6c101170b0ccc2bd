"""Reading a TOML model file."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyddbp._errors import Error, ModelError, ResourceLimitError
from pyddbp._io.data_folder import DataFolder
from pyddbp._io.text import read_text
from pyddbp._language.network import blaming
from pyddbp._language.origin import Origin
from pyddbp._language.parser import parse, parse_names
from pyddbp._language.printing import received, spell, suggest
from pyddbp._language.specification import Specification
from pyddbp._language.typed_numbers import parse_checking_commas
from pyddbp._language.vocabulary import VOCABULARY, Vocabulary
from pyddbp._limits import MAX_DEPTH

FORMAT = 1

# tomllib takes quadratic time and memory over the parts of a dotted key.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){{0,200}}+"|'[^'\n]{{0,200}}+')[ \t]*+){{{MAX_DEPTH}}}"""
)
_READS_DATA = re.compile(r"\b(?:column|matrix)\s*\(")
_LISTED_VALUES = re.compile(r"^[ \t]*values[ \t]*=[ \t]*(\[[-+\d\s.,]*+\])", re.MULTILINE)


def read_model(path: str | os.PathLike[str]) -> Specification:
    text = read_text(path)
    folder = DataFolder(Path(path).parent)
    vocabulary: Vocabulary = {**VOCABULARY, "column": folder.column, "matrix": folder.matrix}
    model = Specification()
    with _located(path, text):
        for values in _LISTED_VALUES.findall(text):
            parse_checking_commas(values, str)  # TOML would split 1,500 too.
        document = _read_document(text)
        nodes, observations, scenarios = (_table(document, key) for key in ("nodes", "observations", "scenarios"))
        if not nodes:
            raise ModelError('there are no nodes. Add a [nodes] table, with lines such as x = "Normal(0, 1)".')
    for name, definition in nodes.items():
        with _located(path, text, name):
            with blaming("Node", name):
                source = _expression(definition, vocabulary)
            model.add(name, source)
    for name in observations:
        with _located(path, text, f"observations.{name}"):
            _add_observation(model, name, _table(observations, name), vocabulary)
    with _located(path, text):
        model._definitions()
    for name in scenarios:
        with _located(path, text, f"scenarios.{name}"):
            scenario = _table(scenarios, name)
            _refuse_unknown_keys(scenario, ("evidence", "do"))
            model.add_scenario(name, **scenario)
    model._origin = Origin(Path(path).absolute(), tuple(folder.readings.values()), _as_written(model, document))
    return model


def _as_written(model: Specification, document: dict[str, Any]) -> dict[str, str]:
    """The definitions that name a data file, which the model itself holds as numbers."""
    written = {name: table["distribution"] for name, table in document.get("observations", {}).items()}
    for key, text in document["nodes"].items():
        written |= dict.fromkeys([key] if key in model else parse_names(key), text)
    return {name: text for name, text in written.items() if isinstance(text, str) and _READS_DATA.search(text)}


def _read_document(text: str) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise ModelError(f"a dotted key has more than {MAX_DEPTH} parts. Check that this is a model file.")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise ModelError("its lists or tables are nested too deeply. Check that this is a model file.") from None
    except ValueError as error:
        raise ModelError(
            f"this is not valid TOML: {error}. "
            'Define each name once, write numbers like 1500.5, and put an expression in straight quotes: x = "a + b".'
        ) from None
    version = document.get("format")
    if type(version) is int and version > FORMAT:
        raise ModelError(f"the file has format = {received(version)}, and this pyddbp reads {FORMAT}. Upgrade pyddbp.")
    if type(version) is not int or version != FORMAT:
        found = "it has none" if version is None else f"it has format = {received(version)}"
        raise ModelError(f"a model file needs the line format = {FORMAT} above its first table, but {found}.")
    _refuse_unknown_keys(document, ("format", "nodes", "observations", "scenarios"))
    return document


def _table(parent: dict[str, Any], key: str) -> dict[str, Any]:
    table = parent.get(key, {})
    if not isinstance(table, dict):
        raise ModelError(f"{key!r} must be a table, with a heading in single brackets, not {received(table)}.")
    return table


def _refuse_unknown_keys(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"the key {received(key)} is unknown. {suggest(key, known, 'keys')}")


def _expression(definition: Any, vocabulary: Vocabulary) -> Any:
    if isinstance(definition, int | float):
        return definition
    if not isinstance(definition, str):
        hint = " A name with a dot in it needs quotes." if isinstance(definition, dict) else ""
        raise ModelError(f"a definition is an expression in quotes, or a number, not {received(definition)}.{hint}")
    parsed = parse(definition, vocabulary)
    # The model would take a bare label for text that is still to be parsed.
    return spell(parsed) if isinstance(parsed, str) else parsed


def _add_observation(model: Specification, name: str, table: dict[str, Any], vocabulary: Vocabulary) -> None:
    with blaming("Observation", name):
        _refuse_unknown_keys(table, ("distribution", "values"))
        if len(table) < 2:
            raise ModelError("it needs both keys, distribution and values.")
        distribution, values = _expression(table["distribution"], vocabulary), table["values"]
        values = _expression(values, vocabulary) if isinstance(values, str) else values
    model.observe(name, distribution, values)


@contextmanager
def _located(path: str | os.PathLike[str], text: str, key: str | None = None) -> Iterator[None]:
    """Begin an error's message with the file, and with the line of the key if that can be found."""
    try:
        yield
    except Error as error:
        pattern = rf"""^[ \t]*(?:\[{re.escape(key)}\]|(["']?){re.escape(key)}\1[ \t]*=)""" if key else None
        starts = [match.start() for match in re.finditer(pattern, text, re.MULTILINE)] if pattern else []
        line = text.count("\n", 0, starts[0]) + 1 if len(starts) == 1 else None
        kind = ResourceLimitError if isinstance(error, ResourceLimitError) else ModelError
        raise kind(f"{path}{f', line {line}' if line else ''}: {error}") from None
