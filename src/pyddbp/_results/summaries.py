"""Tables of results, and how they look as text and as HTML."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

QUANTILE_LEVELS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
TVAR_LEVELS = (0.9, 0.95, 0.975, 0.99, 0.995, 0.999)
_SHOWN_QUANTILES = ("0.05", "0.5", "0.95", "0.995")
_SHOWN_TVAR = "0.99"


class TextTable(NamedTuple):
    """Cells are text. The first `names` columns are aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int = 1

    def as_text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]

        def pad(column: int, cell: str) -> str:
            space = " " * (widths[column] - _width(cell))
            return cell + space if column < self.names else space + cell

        return "\n".join("  ".join(pad(*item) for item in enumerate(line)).rstrip() for line in lines)

    def as_html(self) -> str:
        import html

        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ("left" if column < self.names else "right" for column in range(len(cells)))
            items = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, cells, strict=True)
            )
            return f"<tr>{''.join(items)}</tr>\n"

        body = "".join(row("td", cells) for cells in self.rows)
        # The classes keep notebooks from reading dollar signs as mathematics.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">\n'
            f"<thead>{row('th', self.header)}</thead>\n<tbody>\n{body}</tbody></table>"
        )


def printable(text: str) -> str:
    """Spell out control characters, which could break a line or command a terminal."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 0 if unicodedata.combining(c) else 1 for c in text)


def format_number(value: float, spread: float = math.nan) -> str:
    """Five significant digits, or more where a small `spread` needs them. Digits far below the spread are noise."""
    if not math.isfinite(value):
        return str(value)
    digits = 5
    if 0 < spread < math.inf:
        if abs(value) < 1e-5 * spread:
            return "0"
        digits = min(15, max(digits, 4 + math.floor(math.log10(abs(value)) - math.log10(spread))))
    elif spread == 0:
        digits = 12
    if 1e4 <= abs(value) < 1e15:
        if abs(value) >= 10 ** (digits - 1):
            return f"{value:,.0f}"
        return f"{float(f'{value:.{digits}g}'):,}".removesuffix(".0")
    return f"{value + 0.0:.{digits}g}"


def format_error(error: float) -> str:
    return f"{error:.1e}" if error else "0"


def percent(level: str) -> str:
    return f"{100 * float(level):g}%"


def shown_figures(node: Mapping[str, Any]) -> dict[str, str]:
    """The main figures of one entry of `Result.to_dict()["nodes"]`, under their headings."""
    if "mean" not in node:
        return {label: f"{mass:.5g}" for label, mass in node["probabilities"].items()}
    quantiles = node["quantiles"]
    spread = quantiles["0.75"] - quantiles["0.25"] or node["std"]
    figures = {"mean": format_number(node["mean"], spread), "std": format_number(node["std"])}
    figures |= {percent(level): format_number(quantiles[level], spread) for level in _SHOWN_QUANTILES}
    return figures | {f"TVaR {percent(_SHOWN_TVAR)}": format_number(node["tvar"][_SHOWN_TVAR], spread)}


def summary_tables(nodes: Mapping[str, Mapping[str, Any]]) -> list[TextTable]:
    """A table of the numeric nodes and one of the labelled nodes, if there are any."""
    numeric, labelled, headings = [], [], []
    for name, node in nodes.items():
        figures, error = shown_figures(node), format_error(node["error"])
        if "mean" in node:
            headings = list(figures)
            numeric.append([name, *figures.values(), error])
        else:
            for position, (label, mass) in enumerate(figures.items()):
                labelled.append(["", label, mass, ""] if position else [name, label, mass, error])
    tables = [
        TextTable(["node", *headings, "error"], numeric),
        TextTable(["node", "label", "probability", "error"], labelled, names=2),
    ]
    return [table for table in tables if table.rows]
