"""The results of a batch of scenarios, side by side."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeAlias

from pyddbp._analysis.display import ByName, Displayed
from pyddbp._language.printing import suggest
from pyddbp._results.extras import import_extra
from pyddbp._results.result import Result, UnknownNodeError, flat_figures
from pyddbp._results.summaries import TextTable, format_error, shown_figures

Outcome: TypeAlias = Result | Exception
_SCENARIOS_IN_REPR, _NODES_IN_REPR = 12, 12


class _Outcomes(Displayed):
    #: Each scenario's name, or its position if it has none, with its outcome.
    _pairs: list[tuple[Any, Outcome]]

    @property
    def errors(self) -> dict[Hashable, Exception]:
        """The scenarios that failed, each with its error."""
        return {name: outcome for name, outcome in self._pairs if isinstance(outcome, Exception)}

    @property
    def converged(self) -> bool:
        """Whether every scenario has a result, and every result has converged."""
        return all(isinstance(outcome, Result) and outcome.converged for _, outcome in self._pairs)

    def to_frame(self) -> Any:
        """A pandas table with a row for each scenario and node. A scenario that failed has rows of NaN."""
        pandas = import_extra("pandas", "pandas", "to_frame")
        nodes = next((list(outcome) for _, outcome in self._pairs if isinstance(outcome, Result)), [])
        rows = [
            flat_figures(described[node]) if described else {}
            for described in (o.to_dict()["nodes"] if isinstance(o, Result) else None for _, o in self._pairs)
            for node in nodes
        ]
        index = pandas.MultiIndex.from_product([[name for name, _ in self._pairs], nodes], names=["scenario", "node"])
        frame = pandas.DataFrame(rows, index=index, dtype=float)
        return frame[sorted(frame.columns, key=lambda column: (column == "error", column.startswith("P(")))]

    def _display(self) -> list[str | TextTable]:
        results = [(str(name), outcome) for name, outcome in self._pairs if isinstance(outcome, Result)]
        short, errors = sum(not result.converged for _, result in results), self.errors
        heading = f"{len(self._pairs)} scenario{'' if len(self._pairs) == 1 else 's'}"
        heading += f", {len(errors)} FAILED" * bool(errors) + f", {short} NOT CONVERGED" * bool(short)
        parts: list[str | TextTable] = [heading]
        if results:
            parts.append(_side_by_side(results[:_SCENARIOS_IN_REPR]))
            if len(results) > _SCENARIOS_IN_REPR or len(results[0][1]) > _NODES_IN_REPR:
                parts.append("... and more; to_frame() has every scenario and node")
        return parts + [f"{name} failed: {error}" for name, error in islice(errors.items(), _SCENARIOS_IN_REPR)]


class NamedOutcomes(_Outcomes, ByName[Outcome]):
    """A mapping from each scenario's name to its `Result`, or to its error if it failed."""

    _kind = "scenarios"

    def __init__(self, pairs: list[tuple[Any, Outcome]]) -> None:
        self._pairs, self._entries = pairs, dict(pairs)


class ListedOutcomes(_Outcomes, Sequence[Outcome]):
    """Each scenario's `Result`, or its error if it failed, in order. A saved scenario is also found by its name."""

    def __init__(self, pairs: list[tuple[Any, Outcome]]) -> None:
        self._pairs = pairs

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return ListedOutcomes(self._pairs[key])
        if not isinstance(key, str):
            return self._pairs[key][1]
        named = {name: outcome for name, outcome in self._pairs if isinstance(name, str)}
        if key not in named:
            raise UnknownNodeError(f"{key!r} is not among the scenarios. {suggest(key, named, 'names')}")
        return named[key]

    def __iter__(self) -> Iterator[Outcome]:
        return (outcome for _, outcome in self._pairs)

    def __len__(self) -> int:
        return len(self._pairs)


def _side_by_side(results: list[tuple[str, Result]]) -> TextTable:
    nodes, rows = list(islice(results[0][1], _NODES_IN_REPR)), []
    described = [result._describe(nodes) for _, result in results]
    for node in nodes:
        columns = [
            [*shown_figures(found[node]).items(), ("error", format_error(found[node]["error"]))] for found in described
        ]
        for position, cells in enumerate(zip(*columns, strict=True)):
            rows.append(["" if position else node, cells[0][0], *(text for _, text in cells)])
    return TextTable(["node", "figure", *(name for name, _ in results)], rows, names=2)
