"""The tornado chart."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pyddbp._report.canvas import COLOURS, axes_or_new, plain, tidy
from pyddbp._results.summaries import format_number

_MOST_BARS = 25


def plot_tornado(rows: Sequence[tuple[str, float, float]], base: float, label: str, ax: Any = None) -> Any:
    """A bar from `base` to each row's low and high figure, the widest on top. An infinite bar runs to the edge."""
    ranked = sorted(rows, key=lambda row: -abs(row[2] - row[1]) if not math.isnan(row[2] - row[1]) else 0.0)
    shown = ranked[:_MOST_BARS]
    ax = axes_or_new(ax, 6.4, 1.4 + 0.35 * len(shown))
    tidy(ax)
    finite = [value for value in (base, *(value for row in shown for value in row[1:])) if math.isfinite(value)] or [0]
    width = max(finite) - min(finite) or abs(finite[0]) or 1.0
    left, right = min(finite) - 0.25 * width, max(finite) + 0.25 * width

    def inside(value: float) -> float:
        return min(max(value, left), right)

    for position, (_, *ends) in enumerate(shown):
        low, high = sorted(ends)
        middle = min(max(base, low), high)
        for start, stop, colour in ((low, middle, COLOURS[0]), (middle, high, COLOURS[1])):
            ax.barh(position, inside(stop) - inside(start), 0.65, inside(start), color=colour)
        for value, side in ((low, -1), (high, 1)):
            ax.annotate(
                format_number(value, width),
                (inside(value), position),
                (4 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize="small",
            )
    if math.isfinite(base):
        ax.axvline(base, color="0.2", linewidth=1)
    ax.set_yticks(range(len(shown)), [plain(row[0], 30) for row in shown])
    note = f"; the widest {len(shown)} of {len(rows)}" if len(shown) < len(rows) else ""
    ax.set(xlim=(left, right), ylim=(max(len(shown), 1) - 0.4, -0.6))
    ax.set_xlabel(f"{plain(label, 60)} (base {format_number(base, width)}{note})")
    return ax
