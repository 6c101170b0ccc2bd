"""Lay out a variable's first cells, and cut cells of any resolution from a layout.

`starts[i]` is true where cell i begins a segment: the density may jump there, and that edge never moves.
"""

import numpy as np

from libc.math cimport INFINITY, ceil, expm1, fabs, floor, log, rint

include "extremes.pxi"

# The most that the log of the widths grows across one cell, which keeps its exponential finite.
cdef double MOST_GROWTH = 30.0
# A function is evaluated this share of a cell's width inside its edges, so that a jump there falls outside.
cdef double INSET = 1e-10
# A guard is this share of the end cell's width: it only has to sample the density beyond.
cdef double GUARD_WIDTH = 0.1
# A cell beside a bound is dropped if it has less than this share of both the mass and the distance to the middle.
cdef double EMPTY_BESIDE_BOUND = 1e-6
# No first cell has less mass, so that evidence can still draw the posterior there.
cdef double LEAST_FIRST_MASS = 1e-16
# As partition.FARTHEST_EDGE; and the relative gap under which floats could hardly cut between two edges.
cdef double FARTHEST_EDGE = 1e290, LEAST_GAP = 1e-14


cdef inline double stretch(const double[::1] edges, const double[::1] shares, Py_ssize_t cell) noexcept nogil:
    """The rate at which the log of the new cells' width grows, from this cell to the next, per unit of share."""
    cdef double here = (edges[cell + 1] - edges[cell]) / shares[cell]
    cdef double there = (edges[cell + 2] - edges[cell + 1]) / shares[cell + 1]
    return 2 * log(there / here) / (shares[cell] + shares[cell + 1])


cdef double growth_within(
    const double[::1] edges, const double[::1] shares, Py_ssize_t cell, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """The log of the factor by which widths grow across a cell: the lesser of its two sides', if they agree."""
    if stop - first == 1:
        return 0.0
    cdef double left = stretch(edges, shares, cell - 1 if cell > first else cell)
    cdef double right = stretch(edges, shares, cell if cell + 1 < stop else cell - 1)
    if left * right <= 0:
        return 0.0
    return clipped((left if fabs(left) < fabs(right) else right) * shares[cell], MOST_GROWTH)


def split_and_merge(
    const double[::1] edges, const double[::1] shares, const unsigned char[::1] starts, const int[::1] counts,
    double step=0,
):
    """New edges that give segment k `counts[k]` cells of equal share. Shares are positive.

    A cell with a large share is split, into widths that continue its neighbours' trend, and cells with small
    shares merge. Doubling the counts halves every new cell. With a `step`, edges move to half steps. Edges that
    meet become one.
    """
    cdef Py_ssize_t cells = shares.shape[0], total = 0, segment, first = 0, stop, cell, known, part, written = 0
    for segment in range(counts.shape[0]):
        total += counts[segment]
    result = np.empty(total + 1)
    cdef double[::1] new_edges = result
    cdef double whole, passed, target, fraction, growth = 0.0
    with nogil:
        for segment in range(counts.shape[0]):
            stop, whole = first + 1, shares[first]
            while stop < cells and not starts[stop]:
                whole += shares[stop]
                stop += 1
            cell, known, passed = first, -1, 0.0
            new_edges[written] = edges[first]
            for part in range(1, counts[segment]):
                target = whole * (<double>part / counts[segment])
                while cell + 1 < stop and passed + shares[cell] <= target:
                    passed += shares[cell]
                    cell += 1
                if known != cell:
                    known, growth = cell, growth_within(edges, shares, cell, first, stop)
                fraction = clipped((target - passed) / shares[cell], 1.0)
                if fabs(growth) > 1e-9:
                    fraction = expm1(growth * fraction) / expm1(growth)
                new_edges[written + part] = edges[cell] + fraction * (edges[cell + 1] - edges[cell])
            written += counts[segment]
            first = stop
        new_edges[total] = edges[cells]
        written = 0
        for cell in range(total + 1):
            target = (floor(new_edges[cell] / step) + 0.5) * step if step else new_edges[cell]
            if not written or target > new_edges[written - 1]:
                new_edges[written] = target
                written += 1
    return result if written > total else result[:written]


def inner_ends(const double[::1] edges, double rounding):
    """Points just inside each interval's two edges: by the inset, and `rounding` of its place."""
    cdef Py_ssize_t cells = edges.shape[0] - 1, cell
    result = np.empty((2, cells))
    cdef double[:, ::1] ends = result
    cdef double width, inward
    with nogil:
        for cell in range(cells):
            width = edges[cell + 1] - edges[cell]
            inward = min(INSET * width + rounding * fabs(edges[cell + 1]), 0.25 * width)
            ends[0, cell], ends[1, cell] = edges[cell] + inward, edges[cell + 1] - inward
    return result


def with_guards(const double[::1] edges, const double[::1] layout, (double, double) bounds, double step):
    """The edges, with a guard cell at each end that stops short of its bound; and whether each end has one.

    A guard takes its width from the end cell of the `layout`, so that it is the same at every resolution.
    """
    cdef Py_ssize_t i, last = edges.shape[0] - 1, top = layout.shape[0] - 1
    cdef double under = GUARD_WIDTH * (layout[1] - layout[0]), over = GUARD_WIDTH * (layout[top] - layout[top - 1])
    if step:
        under, over = ceil(under / step) * step, ceil(over / step) * step
    cdef double below = greater(edges[0] - under, bounds[0]), above = lesser(edges[last] + over, bounds[1])
    cdef bint has_lower = below < edges[0] - 0.5 * step, has_upper = above > edges[last] + 0.5 * step
    result = np.empty(last + 1 + has_lower + has_upper)
    cdef double[::1] guarded = result
    guarded[0], guarded[last + has_lower + has_upper] = below, above
    for i in range(last + 1):
        guarded[i + has_lower] = edges[i]
    return result, (has_lower, has_upper)


def middles_of(const double[:, :] ends, double step):
    """The middle between each two ends, on the lattice if there is a `step`; and how many cells have no width."""
    cdef Py_ssize_t cell, flat = 0
    result = np.empty(ends.shape[1])
    cdef double[::1] middles = result
    for cell in range(ends.shape[1]):
        middles[cell] = ends[0, cell]
        if ends[0, cell] == ends[1, cell]:
            flat += 1
            continue
        middles[cell] += 0.5 * (ends[1, cell] - ends[0, cell])
        if step:
            middles[cell] = rint(middles[cell] / step) * step
    return result, flat


cdef double interpolated(double x, const double* xs, const double* ys, Py_ssize_t last) noexcept nogil:
    """As NumPy's `interp`, whose slopes overflow between points that are next to 0."""
    cdef Py_ssize_t left = 0, right = last, middle
    if x >= xs[last] or x < xs[0]:
        return ys[0] if x < xs[0] else ys[last]
    while right - left > 1:
        middle = (left + right) // 2
        if xs[middle] <= x:
            left = middle
        else:
            right = middle
    return ys[left] + (ys[right] - ys[left]) * ((x - xs[left]) / (xs[right] - xs[left]))


def pool(const double[::1] points, const double[::1] masses, const Py_ssize_t[::1] order, const double[::1] tails):
    """The usable points in this `order`, the share of the mass up to each, and their quantiles.

    Those are where the lower tail is each of the rising `tails`, and then the upper tail each but the last, backwards.
    """
    cdef Py_ssize_t i, count = 0, levels = tails.shape[0]
    result, found = np.empty((5, points.shape[0])), np.zeros(2 * levels - 1)
    cdef double[:, ::1] out = result
    cdef double[::1] rising = out[0], up_to = out[1], below_middle = out[2], falling = out[3], above_middle = out[4]
    cdef double[::1] quantiles = found
    cdef double total = 0, below = 0, above = 0
    with nogil:
        for i in range(order.shape[0]):
            if fabs(points[order[i]]) < FARTHEST_EDGE and 0 < masses[order[i]] < INFINITY:
                # Until the last of these passes, `up_to` holds each point's own mass.
                rising[count], up_to[count] = points[order[i]], masses[order[i]]
                total += masses[order[i]]
                count += 1
        for i in range(count):
            above += up_to[count - 1 - i] / total
            falling[i], above_middle[i] = rising[count - 1 - i], above - 0.5 * up_to[count - 1 - i] / total
        for i in range(count):
            below += up_to[i] / total
            up_to[i], below_middle[i] = below, below - 0.5 * up_to[i] / total
        for i in range(levels if count else 0):
            quantiles[2 * levels - 2 - i] = interpolated(tails[i], &above_middle[0], &falling[0], count - 1)
            quantiles[i] = interpolated(tails[i], &below_middle[0], &rising[0], count - 1)
    return result[0, :count], result[1, :count], found


def reach_bounds(const double[::1] edges, (double, double) bounds, const double[::1] passed):
    """Near a bound, a layout reaches it and needs no guard. Thin cells there are kept only if they hold mass.

    `passed` is the mass up to each edge.
    """
    cdef Py_ssize_t i, count = 1, size = edges.shape[0]
    cdef double low = bounds[0], high = bounds[1], middle = 0.5 * (edges[size // 2] + edges[(size - 1) // 2])
    cdef bint from_low = edges[0] - low < middle - edges[0], to_high = high - edges[size - 1] < edges[size - 1] - middle
    cdef double first = low if from_low else edges[0], last = high if to_high else edges[size - 1]
    result = np.empty(size + 2)
    cdef double[::1] out = result
    for i in range(size):
        if from_low and greater(passed[i], (edges[i] - low) / (middle - low)) <= EMPTY_BESIDE_BOUND:
            continue
        if to_high and greater(1 - passed[i], (high - edges[i]) / (high - middle)) <= EMPTY_BESIDE_BOUND:
            continue
        if first < edges[i] < last:
            out[count] = edges[i]
            count += 1
    out[0], out[count] = first, last
    return result[: count + 1]


def first_shares(const double[::1] edges, const double[::1] points, const double[::1] below):
    """Equal shares for the cells, and their rough masses, if the mass up to the sorted `points` is `below`."""
    cdef Py_ssize_t cell, cells = edges.shape[0] - 1, last = points.shape[0] - 1
    shares, masses = np.empty(cells), np.empty(cells)
    cdef double[::1] share = shares, mass = masses
    cdef double before = 0, after = 0, total = 0
    for cell in range(-1, cells):
        if last > 0:
            before, after = after, interpolated(edges[cell + 1], &points[0], &below[0], last)
        if cell >= 0:
            share[cell], mass[cell] = 1.0 / cells, greater(after - before, LEAST_FIRST_MASS)
            total += mass[cell]
    for cell in range(cells):
        mass[cell] /= total
    return shares, masses


def rises(const double[:] points):
    """Whether there are two or more points, all finite and far enough apart to be edges."""
    cdef Py_ssize_t i, last = points.shape[0] - 1
    if last < 1 or not fabs(points[last] - points[0]) < FARTHEST_EDGE:
        return False
    cdef double least = LEAST_GAP * greater(fabs(points[0]), fabs(points[last]))
    for i in range(last):
        if not points[i + 1] - points[i] > least:
            return False
    return True
