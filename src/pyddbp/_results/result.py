"""The answer to one question."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._results.extras import import_extra
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import QUANTILE_LEVELS, TVAR_LEVELS, TextTable, percent, summary_tables

_NODES_IN_REPR = 40


class UnknownNodeError(ModelError, KeyError):
    """A result has no such node. It is a `KeyError` too, as a mapping's must be."""

    __str__ = Exception.__str__


class Result(Mapping[str, Marginal]):
    """A mapping from the name of each queried node to its `Marginal`. Results come from `Model.infer`."""

    def __init__(
        self,
        marginals: dict[str, Marginal],
        *,
        method: str,
        rtol: float,
        log_evidence: float,
        diagnostics: dict[str, Any],
        correlations: Callable[[str, str], float],
    ) -> None:
        self._marginals = marginals
        self._correlations = correlations
        #: The method that computed the answer.
        self.method = method
        #: The accuracy that was asked for.
        self.rtol = rtol
        #: The log of the probability, or the density, of the evidence.
        self.log_evidence = float(log_evidence) + 0.0
        #: What the engine did, as plain data. The keys depend on the method.
        self.diagnostics = diagnostics
        for name, marginal in marginals.items():
            marginal._name, marginal._rtol = name, rtol

    @property
    def converged(self) -> bool:
        """Whether every marginal is estimated to be within `rtol`."""
        return all(marginal.error <= self.rtol for marginal in self._marginals.values())

    def __getitem__(self, name: str) -> Marginal:
        key = _name_of(name)
        if key in self._marginals:
            return self._marginals[key]
        names = difflib.get_close_matches(str(key), self._marginals, 5, 0.0)
        raise UnknownNodeError(
            f"the result has no node {key!r}; add it to `query`, or use one that it has, such as "
            + ", ".join(map(repr, names))
        )

    def __contains__(self, name: object) -> bool:
        return _name_of(name) in self._marginals

    def __iter__(self) -> Iterator[str]:
        return iter(self._marginals)

    def __len__(self) -> int:
        return len(self._marginals)

    def corr(self, a: str, b: str) -> float:
        """Pearson's correlation of two nodes, given the evidence."""
        return float(self._correlations(_name_of(a), _name_of(b)))

    def to_dict(self) -> dict[str, Any]:
        """The main figures as plain data, laid out like the command line's JSON."""
        return {
            "method": self.method,
            "converged": self.converged,
            "log_evidence": self.log_evidence,
            "nodes": self._describe(self),
        }

    def to_frame(self) -> Any:
        """A pandas table with a row for each node. Each label has a column such as `P(dry)`."""
        pandas = import_extra("pandas", "pandas", "to_frame")
        rows = [flat_figures(node) for node in self._describe(self).values()]
        frame = pandas.DataFrame(rows, index=pandas.Index(list(self), name="node"), dtype=float)
        return frame[sorted(frame.columns, key=lambda column: (column == "error", column.startswith("P(")))]

    def summary(self) -> str:
        """The main figures of every node, as a table in text."""
        return "\n\n".join([self._verdict(), *(table.as_text() for table in self._tables(len(self)))])

    def __repr__(self) -> str:
        return "\n\n".join([self._verdict(), *map(TextTable.as_text, self._tables(_NODES_IN_REPR)), *self._left_out()])

    def _repr_html_(self) -> str:
        import html

        notes = [f"<p>{html.escape(line)}</p>" for line in (self._verdict(), *self._left_out())]
        return "\n".join(
            ["<div>", notes[0], *map(TextTable.as_html, self._tables(_NODES_IN_REPR)), *notes[1:], "</div>"]
        )

    def _left_out(self) -> list[str]:
        rest = len(self) - _NODES_IN_REPR
        return [f"... and {rest} more; summary() shows every node"] if rest > 0 else []

    def _verdict(self) -> str:
        verdict = f"method {self.method}, {'converged' if self.converged else 'NOT CONVERGED'} at rtol {self.rtol:g}"
        if math.isclose(self.log_evidence, 0.0, abs_tol=1e-9):
            return verdict
        return f"{verdict}, log evidence {self.log_evidence:.5g}"

    def _tables(self, limit: int) -> list[TextTable]:
        return summary_tables(self._describe(islice(self, limit)))

    def _describe(self, names: Iterable[str]) -> dict[str, dict[str, Any]]:
        return {name: _describe(self._marginals[name]) for name in names}


def _name_of(node: Any) -> Any:
    """The handle that `Model.add` returns stands for its name."""
    return node if isinstance(node, str) else getattr(node, "name", node)


def _describe(marginal: Marginal) -> dict[str, Any]:
    if marginal.labels is not None:
        return {"probabilities": marginal.probabilities, "error": marginal.error}

    def by_level(levels: tuple[float, ...], figure: Callable[[Any], Any]) -> dict[str, float]:
        return dict(zip(map(str, levels), figure(np.array(levels)).tolist(), strict=True))

    return {
        "mean": marginal.mean(),
        "std": marginal.std(),
        "error": marginal.error,
        "quantiles": by_level(QUANTILE_LEVELS, marginal.ppf),
        "tvar": by_level(TVAR_LEVELS, marginal.tvar),
    }


def flat_figures(node: Mapping[str, Any]) -> dict[str, float]:
    """One entry of `Result.to_dict()["nodes"]`, as a row of a table."""
    if "mean" not in node:
        return {f"P({label})": mass for label, mass in node["probabilities"].items()} | {"error": node["error"]}
    row = {"mean": node["mean"], "std": node["std"]}
    row |= {percent(level): value for level, value in node["quantiles"].items()}
    row |= {f"TVaR {percent(level)}": value for level, value in node["tvar"].items()}
    return row | {"error": node["error"]}
