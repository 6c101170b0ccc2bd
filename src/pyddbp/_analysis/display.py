"""What the results of analyses have in common: tables in a terminal and in a notebook, and look-up by name."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from pyddbp._language.printing import suggest
from pyddbp._results.result import UnknownNodeError
from pyddbp._results.summaries import TextTable, printable

Value = TypeVar("Value")


class Displayed(ABC):
    @abstractmethod
    def _display(self) -> list[str | TextTable]:
        """Paragraphs and tables, in order."""

    def __repr__(self) -> str:
        return "\n\n".join(printable(part) if isinstance(part, str) else part.as_text() for part in self._display())

    def _repr_html_(self) -> str:
        parts = (f"<p>{html.escape(part)}</p>" if isinstance(part, str) else part.as_html() for part in self._display())
        return "\n".join(["<div>", *parts, "</div>"])


class ByName(Mapping[str, Value]):
    """A node's handle stands for its name. `_kind` says what the entries are, in the plural."""

    _kind: str
    _entries: dict[str, Value]

    def __getitem__(self, key: Any) -> Value:
        name = key if isinstance(key, str) else getattr(key, "name", key)
        if name not in self._entries:
            hint = suggest(str(name), list(map(str, self._entries)), self._kind)
            raise UnknownNodeError(f"{name!r} is not among the {self._kind}. {hint}")
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def verdict(error: float, rtol: float) -> str:
    return f"{'converged' if error <= rtol else 'NOT CONVERGED'} at rtol {rtol:g}"
