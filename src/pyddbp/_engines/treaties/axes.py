"""A lattice for one total, with its point masses kept apart from its density, and the transform that suits it.

A transform turns independent claims into a product. For a sum it is Fourier's, taken once of the claims that are point
masses and once of all. For the largest claim it is the distribution function. Several axes are transformed in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from pyddbp._engines.treaties.claim import Segments
from pyddbp._kernels.deposit import on_lattice
from pyddbp._types import Array

#: Points past the end of a window, so that its last cell has neighbours.
GUARD = 2
#: A density jumps at a point if it changes across it this many times more than it does just beyond.
_ABRUPT = 3.0


class Slots(NamedTuple):
    """The values that an axis tells apart: atoms, whose two ends are equal, then cells, and last all beyond them."""

    lows: Array
    highs: Array


class AxisShape(NamedTuple):
    """An axis as the kernel takes it."""

    atoms: int
    stride: int
    #: The points of a sum's density, or the cells of the largest claim's.
    points: int
    has_cells: bool


class Axis(NamedTuple):
    """Its whole numbers count steps, and are multiples of `stride`."""

    is_sum: bool
    step: float
    #: Between two atoms.
    stride: int
    #: The window in which totals are read.
    start: int
    size: int
    #: The least and the greatest amount that may be added. Any greater one takes the total beyond the window.
    first: int
    last: int
    #: The period of the transform, over which masses are multiplied by `damping`, so that little wraps around.
    period: int
    damping: float
    has_density: bool

    @property
    def shape(self) -> AxisShape:
        reach = self.last - self.first
        points = (reach + self.is_sum) * self.has_density
        return AxisShape(reach // self.stride + 1, self.stride, points, not self.is_sum)

    @property
    def length(self) -> int:
        """Of its transform."""
        return self.period // self.stride + self.period * self.has_density + 1

    def halved(self, times: int, damping: float) -> Axis:
        """With finer cells, if it has any, and with this damping, if it has any."""
        parts = 2**times if self.has_density else 1
        counts = {name: getattr(self, name) * parts for name in ("stride", "start", "size", "first", "last", "period")}
        return self._replace(step=self.step / parts, damping=damping if self.damping < 1 else 1.0, **counts)

    def slots(self) -> Slots:
        atoms = self.step * (self.start + np.arange(0, self.size + 1, self.stride))
        edges = self.step * (self.start + np.arange(self.size + 1)) if self.has_density else atoms[-1:]
        beyond = edges[-1] + self.step * self.size
        return Slots(np.concatenate((atoms, edges)), np.concatenate((atoms, edges[1:], [beyond])))

    def forward(self, masses: Array, is_real: bool) -> Array:
        """Along the last axis of the array."""
        atoms = masses[..., : self.shape.atoms]
        if not self.is_sum:
            return masses[..., self._order()].cumsum(axis=-1)
        parts = [self._transformed(atoms, self.stride, is_real)]
        if self.has_density:
            both = masses[..., self.shape.atoms : -1].copy()
            both[..., :: self.stride] += atoms
            parts.append(self._transformed(both, 1, is_real))
        return np.concatenate((*parts, masses.sum(axis=-1, keepdims=True)), axis=-1)

    def backward(self, spectrum: Array, is_real: bool) -> Array:
        """To the atoms, the points of the window with one more, and all that lies beyond."""
        if not self.is_sum:
            masses = np.empty_like(spectrum)
            masses[..., self._order()] = np.diff(spectrum, prepend=0.0)
            return masses
        count = self.period // self.stride
        count = count // 2 + 1 if is_real else count
        atoms = self._restored(spectrum[..., :count], self.stride, is_real)
        parts = [atoms[..., : self.size // self.stride + 1]]
        if self.has_density:
            parts.append(self._restored(spectrum[..., count:-1], 1, is_real))
            parts[1][..., :: self.stride] -= atoms
        masses = np.concatenate((*parts, spectrum[..., -1:].real if is_real else spectrum[..., -1:]), axis=-1)
        masses[..., -1] -= masses[..., :-1].sum(axis=-1)
        return masses

    def in_slots(self, masses: Array) -> Array:
        """From what `backward` gives. Each point's mass goes to the two cells beside it."""
        if not (self.is_sum and self.has_density):
            return masses
        count = self.size // self.stride + 1
        points, found = masses[..., count:-1], masses[..., :-2].copy()
        lower = _lower_parts(points)
        found[..., count:-1] += lower
        found[..., count + 1 :] -= lower
        found[..., -1] += masses[..., -2] + masses[..., -1]
        return found

    def _order(self) -> Array:
        """The slots by rising value."""
        atoms, _, cells, _ = self.shape
        return np.concatenate((np.arange(atoms) * self.stride, np.arange(cells) + 0.5, [np.inf])).argsort()

    def _transformed(self, masses: Array, stride: int, is_real: bool) -> Array:
        period, places = self.period // stride, self.first // stride + np.arange(masses.shape[-1])
        damped, folded = self.damping ** (places / period), np.zeros((*masses.shape[:-1], period), masses.dtype)
        if self.first or len(places) > period:
            for part in (slice(begin, begin + period) for begin in range(0, len(places), period)):
                folded[..., places[part] % period] += masses[..., part] * damped[part]
        else:
            np.multiply(masses, damped, out=folded[..., : len(places)])
        return np.asarray((fft.rfft if is_real else fft.fft)(folded, overwrite_x=True))

    def _restored(self, spectrum: Array, stride: int, is_real: bool) -> Array:
        period = self.period // stride
        places = self.start // stride + np.arange((self.size + 1) // stride + 1)
        masses = (fft.irfft if is_real else fft.ifft)(spectrum, period).take(places, axis=-1, mode="wrap")
        return np.asarray(masses * self.damping ** (-places / period))


def lesser_slope(before: Array, after: Array) -> Array:
    """The minmod limiter, by which a jump does not leak into the cells beside it."""
    return np.clip(before, np.minimum(after, 0), np.maximum(after, 0))


def _lower_parts(points: Array) -> Array:
    """Of the mass at each point but the two ends, what came from below it. A jump at a point stays sharp."""
    rises = np.diff(points)
    before, after, sizes = rises[..., :-1], rises[..., 1:], np.abs(rises)
    lower = points[..., 1:-1] / 2 - lesser_slope(before, after) / 6
    further = np.zeros_like(lower)
    further[..., 1:] = sizes[..., :-2]
    further[..., :-1] += sizes[..., 2:]
    jumps = np.abs(before + after) > _ABRUPT * further
    jumps[..., [0, -1]] = False
    left, right = np.maximum(points[..., :-2][jumps], 1e-300), np.maximum(points[..., 2:][jumps], 1e-300)
    lower[jumps] = points[..., 1:-1][jumps] * (left / (left + right))
    return lower


class Lattice:
    """Several axes. Arrays have one more in front, for a batch of laws."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        # The longest sum goes first, while the masses are real, which halves the work.
        self._turns = sorted(range(len(axes)), key=lambda k: (not axes[k].is_sum, -axes[k].length))
        self._shapes = [axis.shape for axis in axes]
        self._slots = [atoms + points + 1 for atoms, _, points, _ in self._shapes]
        #: About the number of real numbers in a transform.
        self.size = float(np.prod([float(max(a.length, slots)) for a, slots in zip(axes, self._slots, strict=True)]))

    def spectra(self, segments: Segments, groups: Array, count: int) -> Array:
        """The transform of each group of segments."""
        steps, firsts = np.array([(axis.step, axis.first) for axis in self.axes]).T
        found = np.zeros((count, *self._slots))
        starts, ends = segments.starts / steps - firsts, segments.ends / steps - firsts
        on_lattice(starts, ends, segments.masses, groups, self._shapes, found.reshape(count, -1))
        for turn, k in enumerate(self._turns):
            found = self.axes[k].forward(found.swapaxes(k + 1, -1), not turn).swapaxes(k + 1, -1)
        return np.ascontiguousarray(found)

    def masses(self, spectra: Array) -> Array:
        """In the axes' slots."""
        for turn, k in reversed(list(enumerate(self._turns))):
            spectra = self.axes[k].backward(spectra.swapaxes(k + 1, -1), not turn).swapaxes(k + 1, -1)
        for k, axis in enumerate(self.axes):
            spectra = axis.in_slots(spectra.swapaxes(k + 1, -1)).swapaxes(k + 1, -1)
        return spectra
