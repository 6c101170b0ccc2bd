"""The bar charts of analyses: the tornado, and the shares of a total."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyddbp._report.canvas import COLOURS, axes_or_new, plain, tidy, write_amounts
from pyddbp._report.wording import amount

MOST_BARS = 25


def plot_tornado(rows: Sequence[tuple[str, float, float]], base: float, label: str, ax: Any = None) -> Any:
    """A bar from `base` to each row's low and high figure, the widest on top. An infinite bar runs to the edge."""
    ranked = sorted(rows, key=lambda row: -abs(row[2] - row[1]) if not math.isnan(row[2] - row[1]) else 0.0)
    shown = ranked[:MOST_BARS]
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
                amount(value, width, 3),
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
    ax.locator_params(axis="x", nbins=5)
    write_amounts(ax.xaxis)
    ax.set_xlabel(f"{plain(label, 60)} (base {amount(base, width, 3)}{note})")
    return ax


def plot_shares(parts: Mapping[str, float], label: str, ax: Any) -> Any:
    """A bar for each of the largest parts."""
    shown = sorted((name for name in parts if math.isfinite(parts[name])), key=lambda name: -parts[name])[:MOST_BARS]
    tidy(ax)
    bars = ax.barh(range(len(shown)), [parts[name] for name in shown], 0.65, color=COLOURS[0])
    ax.bar_label(bars, [amount(parts[name], digits=3) for name in shown], padding=4, fontsize="small")
    ax.set_yticks(range(len(shown)), [plain(name, 30) for name in shown])
    ax.margins(x=0.18)
    note = f" (the largest {len(shown)} of {len(parts)})" if len(shown) < len(parts) else ""
    ax.set(ylim=(max(len(shown), 1) - 0.4, -0.6), xlabel=plain(label, 60) + note)
    ax.locator_params(axis="x", nbins=5)
    write_amounts(ax.xaxis)
    return ax
