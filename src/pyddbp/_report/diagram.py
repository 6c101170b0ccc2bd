"""A picture of a model's network, with causes to the left of their effects."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from graphlib import TopologicalSorter
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

from pyddbp._language.specification import Specification
from pyddbp._report.canvas import GREY, axes_or_new, plain, shortened

# Lengths are in inches at the full font size.
_FONT, _LETTER, _PADDING, _ROW, _LANE, _GAP = 10, 0.085, 0.2, 0.45, 0.14, 0.55
_LONGEST_NAME, _LARGEST_SIDE, _MOST_LANES = 28, 24.0, 1500


class DiagramLayout(NamedTuple):
    """The centre of each node, and the points that each arrow passes through."""

    centres: dict[str, tuple[float, float]]
    routes: list[list[tuple[float, float]]]
    width: float
    height: float

    @property
    def figure_size(self) -> tuple[float, float]:
        shrink = min(1.0, _LARGEST_SIDE / max(self.width, self.height))
        return max(self.width * shrink, 2.0), max(self.height * shrink, 0.8)


def plot_network(model: Specification, ax: Any = None, observed: Collection[str] = ()) -> Any:
    """Labelled nodes have square corners, lists a dashed edge, and `observed` ones are shaded."""
    layout = lay_out(model)
    ax = axes_or_new(ax, *layout.figure_size)
    from matplotlib.patches import BoxStyle, FancyArrowPatch, FancyBboxPatch
    from matplotlib.path import Path

    box = ax.get_position()
    size = ax.figure.bbox.size / ax.figure.dpi
    zoom = min(1.15, 1.15 * size[0] * box.width / layout.width, 1.15 * size[1] * box.height / layout.height)
    for route in layout.routes:
        points = route[:1]
        for (x0, y0), (x1, y1) in pairwise(route):
            points += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
        path = Path([*points, (route[-1][0] + 0.1, route[-1][1])], [1, *[Path.CURVE4] * (len(points) - 1), 2])
        style = {"arrowstyle": "-|>", "mutation_scale": 10 * zoom, "linewidth": zoom, "color": GREY}
        ax.add_artist(FancyArrowPatch(path=path, **style))
    for name, (x, y) in layout.centres.items():
        width = _box_width(name)
        shape = BoxStyle("square", pad=0) if model.labels(name) else BoxStyle("round", pad=0, rounding_size=0.14)
        colours = {"facecolor": "#fbd9b5" if name in observed else "#e4f0f8", "edgecolor": "0.35"}
        colours["linestyle"] = "--" if model._network.is_list(name) else "-"
        ax.add_artist(FancyBboxPatch((x - width / 2, y - 0.15), width, 0.3, shape, linewidth=0.8 * zoom, **colours))
        ax.text(x, y, plain(name, _LONGEST_NAME), ha="center", va="center", fontsize=_FONT * zoom)
    ax.set(xlim=(0, layout.width), ylim=(layout.height / 2, -layout.height / 2), aspect="equal")
    ax.set_axis_off()
    return ax


def lay_out(model: Specification) -> DiagramLayout:
    """Put the nodes in columns. A long arrow gets a lane of its own in each column that it crosses."""
    parents = {name: model.parents(name) for name in model.names}
    depth = _depths(parents)
    arrows = [(parent, name) for name in parents for parent in parents[name]]
    has_lanes = sum(depth[child] - depth[parent] - 1 for parent, child in arrows) <= _MOST_LANES
    columns: list[list[Hashable]] = [[] for _ in range(max(depth.values(), default=0) + 1)]
    for name in parents:
        columns[depth[name]].append(name)
    chains: list[list[Hashable]] = []
    for parent, child in arrows:
        lanes = [(parent, child, column) for column in range(depth[parent] + 1, depth[child]) if has_lanes]
        for lane in lanes:
            columns[lane[2]].append(lane)
        chains.append([parent, *lanes, child])
    heights = _untangle(columns, chains)

    sides: dict[Hashable, tuple[float, float]] = {}
    left = _PADDING / 2
    for column in columns:
        width = max((_box_width(item) for item in column if isinstance(item, str)), default=0.0)
        for item in column:
            margin = (width - _box_width(item)) / 2 if isinstance(item, str) else 0.0
            sides[item] = left + margin, left + width - margin
        # Arrows that fan far out need more room.
        left += width + _GAP + 0.02 * min(len(column), 30)
    routes = []
    for start, *lanes_crossed, end in chains:
        crossings = [(x, heights[lane]) for lane in lanes_crossed for x in sides[lane]]
        routes.append([(sides[start][1], heights[start]), *crossings, (sides[end][0] - 0.1, heights[end])])
    centres = {name: (fmean(sides[name]), heights[name]) for name in parents}
    return DiagramLayout(
        centres, routes, max(left - _GAP + _PADDING / 2, 1), 2 * max(heights.values(), default=0) + 2 * _ROW
    )


def _box_width(name: str) -> float:
    text = shortened(name, _LONGEST_NAME)
    return _PADDING + _LETTER * sum(1.25 if letter.isupper() or letter in "mw" else 1 for letter in text)


def _depths(parents: dict[str, tuple[str, ...]]) -> dict[str, int]:
    depth: dict[str, int] = {}
    for name in TopologicalSorter(parents).static_order():
        depth[name] = 1 + max((depth[parent] for parent in parents[name]), default=-1)
    # A node with no causes sits just before its first effect.
    first_effect: dict[str, int] = {}
    for name, causes in parents.items():
        for parent in causes:
            first_effect[parent] = min(first_effect.get(parent, depth[name]), depth[name])
    return depth | {name: column - 1 for name, column in first_effect.items() if not parents[name]}


def _untangle(columns: list[list[Hashable]], chains: list[list[Hashable]]) -> dict[Hashable, float]:
    """Sort each column by the mean height of its neighbours, back and forth, and return the heights."""
    before: dict[Hashable, list[Hashable]] = {}
    after: dict[Hashable, list[Hashable]] = {}
    for chain in chains:
        for start, end in pairwise(chain):
            after.setdefault(start, []).append(end)
            before.setdefault(end, []).append(start)
    heights: dict[Hashable, float] = {}

    def stack(column: list[Hashable]) -> None:
        sizes = [_ROW if isinstance(item, str) else _LANE for item in column]
        top = -sum(sizes) / 2
        for item, size in zip(column, sizes, strict=True):
            heights[item] = top + size / 2
            top += size

    for column in columns:
        stack(column)
    for neighbours, order in [(before, columns), (after, columns[::-1])] * 4 + [(before, columns)]:
        for column in order:
            pull = {item: fmean(heights[other] for other in neighbours.get(item, [item])) for item in column}
            column.sort(key=pull.__getitem__)
            stack(column)
    return heights
