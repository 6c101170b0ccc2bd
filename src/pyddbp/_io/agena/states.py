"""The states of a node that is not simulated, and the numbers that they stand for."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.text import shown
from pyddbp._types import Array

_BRACKETED = re.compile(r"[(\[]([^,]*),([^,]*)[)\]]")
_DEFAULT_LABELS = {"Boolean": ["False", "True"], "Labelled": ["False", "True"]}
#: A value this near to a state that is one point, relatively, differs from it only by rounding.
_POINT_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class States:
    """State i covers `low[i]` to `high[i]`; integer states include both. Plain labels have no numbers."""

    kind: str
    labels: tuple[str, ...]
    low: Array
    high: Array

    @property
    def is_numeric(self) -> bool:
        return self.low.size > 0

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())

    def cells(self) -> tuple[Array, Array]:
        """The start and the excluded end of the values that fall in each state."""
        if self.kind == "IntegerInterval":
            return self.low, self.high + 1
        is_point = self.low == self.high
        slack = np.where(is_point, _POINT_TOLERANCE * np.abs(self.low) + 1e-300, 0.0)
        start, end = self.low - slack, self.high + slack
        # A point takes its value from an interval that starts there, and an end that no state follows is closed.
        for point in np.flatnonzero(is_point):
            start[~is_point & (self.low == self.low[point])] = end[point]
            end[~is_point & (self.high == self.low[point])] = start[point]
        is_last = ~is_point & ~np.isin(self.high, self.low)
        return start, np.where(is_last, np.nextafter(end, math.inf), end)

    def shared_edges(self) -> Array:
        """The values at which one interval ends and the next begins."""
        if self.kind == "IntegerInterval":
            return np.empty(0)
        return np.setdiff1d(np.intersect1d(self.low, self.high), self.low[self.low == self.high])

    def label_of(self, value: float, where: str) -> str:
        if value in self.shared_edges():
            raise unconfirmed(where, f"the value {value:g}, on the edge of two states,", "Give the state's label.")
        start, end = self.cells()
        inside = (start <= value) & (value < end)
        if not inside.any():
            raise ModelError(f"{where}: {value:g} lies in none of the states {shown(', '.join(self.labels))}.")
        return self.labels[int(inside.argmax())]


def read_states(kind: str, labels: list[str], where: str) -> States:
    labels = labels or _DEFAULT_LABELS.get(kind, [])
    if not labels or not all(labels) or len(set(labels)) < len(labels):
        raise ModelError(f"{where}: the states are {shown(str(labels))}. List them, each with a label of its own.")
    if kind in _DEFAULT_LABELS:
        low = high = np.empty(0)
    elif kind == "Ranked":
        edges = np.arange(len(labels) + 1) / len(labels)
        low, high = edges[:-1], edges[1:]
    else:
        low, high = np.array([_ends(label, kind, where) for label in labels]).T
    if kind == "IntegerInterval":
        # Where ends are shared, as in '2 - 4', '4 - 7', every upper end is excluded, the last one too.
        is_range = low < high
        high = high - is_range * np.isin(high[is_range], low).any()
        low, high = np.ceil(low), np.floor(high)
    order = np.lexsort((high, low))
    if (
        (low > high).any()
        or (high[order][:-1] > low[order][1:]).any()
        or len(set(zip(low, high, strict=True))) < low.size
    ):
        raise ModelError(f"{where}: the states {shown(', '.join(labels))} are empty or overlap. Correct their ranges.")
    return States(kind, tuple(labels), low, high)


def _ends(label: str, kind: str, where: str) -> tuple[float, float]:
    bracketed = _BRACKETED.fullmatch(label)
    try:
        ends = [float(end) for end in (bracketed.groups() if bracketed else label.split(" - "))]
    except ValueError:
        ends = []
    most = 1 if kind == "DiscreteReal" else 2
    if not (1 <= len(ends) <= most and ends[0] <= ends[-1] and ends[0] < math.inf and ends[-1] > -math.inf):
        example = "2.5" if kind == "DiscreteReal" else "0.0 - 2.5"
        raise ModelError(f"{where}: {shown(label)} is not a state of a {kind} node. Write it like '{example}'.")
    return ends[0], ends[-1]
