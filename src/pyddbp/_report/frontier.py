"""The picture of an optimisation: every choice that was tried, and the frontier that they trace."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyddbp._report.canvas import COLOURS, GREY, add_legend, axes_or_new, plain, tidy, write_amounts


class Point(NamedTuple):
    #: A number, or a decision's label.
    x: Any
    objective: float
    is_feasible: bool


def plot_frontier(
    tried: Sequence[Point],
    best: Point,
    titles: tuple[str, str],
    bound: float | None,
    signs: tuple[int, int] | None,
    ax: Any = None,
) -> Any:
    """`signs` are 1 where less is better and -1 where more is, along each axis. Without them there is no frontier."""
    ax = axes_or_new(ax)
    tidy(ax)
    points = [point for point in tried if math.isfinite(point.objective)]
    shown: dict[str, Any] = {}
    for name, colour, is_feasible in (("meets the limits", COLOURS[0], True), ("breaks a limit", GREY, False)):
        if own := [point for point in points if point.is_feasible == is_feasible]:
            shown[name] = ax.scatter([_place(point) for point in own], [point.objective for point in own], 14, colour)
    if signs:
        frontier: list[Point] = []
        for point in sorted(points, key=lambda point: (signs[0] * point.x, signs[1] * point.objective)):
            if not frontier or signs[1] * point.objective < signs[1] * frontier[-1].objective:
                frontier.append(point)
        xs, ys = [point.x for point in frontier], [point.objective for point in frontier]
        (shown["frontier"],) = ax.plot(xs, ys, color=COLOURS[0], linewidth=1)
    if bound is not None:
        shown["limit"] = ax.axvline(bound, color="0.2", linewidth=1, linestyle="--")
    shown["best"] = ax.scatter([_place(best)], [best.objective], 140, COLOURS[1], marker="*", zorder=3)
    ax.set(xlabel=plain(titles[0], 60), ylabel=plain(titles[1], 60))
    write_amounts(ax.yaxis)
    if not isinstance(best.x, str):
        ax.locator_params(axis="x", nbins=6)
        write_amounts(ax.xaxis)
    add_legend(ax, list(shown.values()), list(shown))
    return ax


def _place(point: Point) -> Any:
    return plain(point.x) if isinstance(point.x, str) else point.x
