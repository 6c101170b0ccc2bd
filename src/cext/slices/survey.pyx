"""The lines' masses in each slice, and the rough shape of their total. See `_engines/slices/chain.py` for shapes."""

import numpy as np

from libc.math cimport fabs, pow, sqrt

include "vector.pxi"

cdef extern from "normal_tails.h" nogil:
    void normal_tails(Py_ssize_t count, const double* scores, double* tails, double* heights)

# A total's flank is where it has this probability, a tenth of the least that is vouched for.
cdef double FLANK = 1e-5
# A line is taken to begin at this probability.
cdef double START = 1e-8
# Lines are clipped where this share of the totals has a line further out, so that a long tail does not set the scale.
cdef double CLIPPED = 0.1
# A cell with less mass than this does not shape the outline, and a normal has none beyond this score.
cdef double NEGLIGIBLE = 1e-20, FARTHEST = 36.0


def normal_masses(
    const double[:, ::1] bounds, const Py_ssize_t[::1] starts, const double[:, ::1] means, const double[::1] sds,
    double[:, ::1] masses,
):
    """Set the chance that a line's normal lies in each cell. `bounds` are upper, in 1 row or in one for each slice.

    They belong to the cells of `masses` from `starts[0]` on.
    """
    cdef double[:, ::1] room = np.empty((4, bounds.shape[1] + 1))
    cdef Py_ssize_t row, line, start
    with nogil:
        for row in range(means.shape[0]):
            for line in range(sds.shape[0]):
                start = starts[line]
                line_masses(
                    &bounds[row if bounds.shape[0] > 1 else 0, start - starts[0]], starts[line + 1] - start,
                    means[row, line], sds[line], &room[0, 0], &masses[row, start],
                )


cdef vectorised line_masses(
    const double* bounds, Py_ssize_t size, double mean, double sd, double* room, double* masses
) noexcept nogil:
    cdef double* scores = room
    cdef double* tails = room + size + 1
    cdef double* above = room + 2 * size + 2
    cdef double inverse = 1 / sd
    cdef Py_ssize_t cell
    for cell in range(size):
        scores[cell] = min(fabs(bounds[cell] - mean) * inverse, FARTHEST)
    normal_tails(size, scores, tails + 1, above)
    tails[0] = above[0] = 0.0
    for cell in range(size):
        # The distribution function less 1 above the mean, so that each tail keeps its digits.
        above[cell + 1] = 1.0 if bounds[cell] > mean else 0.0
        tails[cell + 1] *= 1 - 2 * above[cell + 1] if scores[cell] < FARTHEST else 0.0
    for cell in range(size):
        masses[cell] = max(tails[cell + 1] - tails[cell] + (above[cell + 1] - above[cell]), 0.0)


cdef struct Ranked:
    double mass, below, value, variance  # `below` counts the cell's own mass too


cdef inline double quantile(const Ranked* cells, Py_ssize_t size, double level) noexcept nogil:
    """The middle of the cell in which the level is passed."""
    cdef Py_ssize_t half
    while size > 1:
        half = size >> 1
        cells, size = cells + half * (cells[half - 1].below <= level), size - half
    return cells.value


cdef inline double from_top(const Ranked* cells, Py_ssize_t size, double level) noexcept nogil:
    """As `quantile`, for a level that may be too small to take from 1."""
    while size > 1 and cells[size - 1].mass <= level:
        level, size = level - cells[size - 1].mass, size - 1
    return cells[size - 1].value


def survey(cells, const double[:, ::1] masses, const double[:, :, ::1] values, outline):
    """Fill in the outline. A flank is short where all lines pile up at their bounds, and are anchored there."""
    cdef const Py_ssize_t[::1] starts = cells.starts, order = cells.order
    cdef double[:, ::1] anchors = outline.anchors, room = np.empty((np.diff(starts).max(), 4))
    cdef double[::1] centre = outline.centre, spread = outline.spread, flank = outline.flank
    cdef Py_ssize_t lines = starts.shape[0] - 1, row, index, rank, size
    cdef double[:, ::1] shoulders = np.empty((2, lines))
    cdef double level = pow(FLANK, 1.0 / lines), variance, elsewhere, low, high, median, first, second, x
    cdef double below, mass, lower_flank, upper_flank
    cdef Ranked* line = <Ranked*>&room[0, 0]
    cdef const double* value
    with nogil:
        for row in range(masses.shape[0]):
            centre[row] = variance = lower_flank = upper_flank = 0.0
            for index in range(lines):
                size, below = 0, 0.0
                for rank in range(starts[index], starts[index + 1]):
                    mass, value = masses[row, order[rank]], &values[row if values.shape[0] > 1 else 0, order[rank], 0]
                    below += mass
                    line[size] = Ranked(mass, below, value[0], value[1] * value[1] * (1.0 / 3))
                    size += mass > NEGLIGIBLE
                size = max(size, 1)
                median = anchors[row, index] = quantile(line, size, 0.5)
                elsewhere = first = second = 0.0
                for rank in range(size):
                    elsewhere += line[rank].mass if line[rank].value != median else 0.0
                x = elsewhere * CLIPPED / lines
                low, high = quantile(line, size, x), from_top(line, size, x)
                for rank in range(size):
                    x = min(max(line[rank].value, low), high)
                    first += line[rank].mass * (x - median)
                    second += line[rank].mass * ((x - median) ** 2 + line[rank].variance * (x == line[rank].value))
                centre[row] += median + first
                variance += max(second - first * first, 0.0)
                shoulders[0, index], shoulders[1, index] = quantile(line, size, level), quantile(line, size, 1 - level)
                lower_flank += fabs(shoulders[0, index] - quantile(line, size, START))
                upper_flank += fabs(shoulders[1, index] - quantile(line, size, 1 - START))
            spread[row], flank[row] = sqrt(variance), 0.5 * min(lower_flank, upper_flank)
            for index in range(lines if flank[row] < spread[row] and level < 0.5 else 0):
                anchors[row, index] = shoulders[<int>(upper_flank < lower_flank), index]
