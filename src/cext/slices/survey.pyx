"""The lines' masses in each slice, and the rough shape of their total. See `_engines/slices/chain.py` for shapes."""

import numpy as np

from libc.math cimport fabs, pow, sqrt

cdef extern from "normal_tails.h" nogil:
    void normal_tails(Py_ssize_t count, const double* scores, double* tails, double* heights)

# A total's flank is where it has this probability, a tenth of the least that is vouched for.
cdef double FLANK = 1e-5
# A line is taken to begin at this probability.
cdef double START = 1e-8
# Lines are clipped where this share of the totals has a line further out, so that a long tail does not set the scale.
cdef double CLIPPED = 0.1


def normal_masses(
    const double[:, ::1] bounds, const Py_ssize_t[::1] starts, const double[:, ::1] means, const double[::1] sds
):
    """In each slice, the chance that a line's normal lies in each cell. `bounds` are upper, in 1 row or each."""
    cdef Py_ssize_t slices = means.shape[0], cells = bounds.shape[1], row, line, cell
    found = np.empty((slices, cells))
    cdef double[:, ::1] masses = found, room = np.empty((4, cells))
    cdef double mean, inverse, tail, last_tail
    cdef const double* bound
    cdef int is_above, was_above
    with nogil:
        for row in range(slices):
            bound = &bounds[row % bounds.shape[0], 0]
            for line in range(sds.shape[0]):
                mean, inverse = means[row, line], 1 / sds[line]
                for cell in range(starts[line], starts[line + 1]):
                    room[0, cell] = (bound[cell] - mean) * inverse
                    room[1, cell] = min(fabs(room[0, cell]), 36.0)
            normal_tails(cells, &room[1, 0], &room[2, 0], &room[3, 0])
            for line in range(sds.shape[0]):
                last_tail, was_above = 0.0, False
                for cell in range(starts[line], starts[line + 1]):
                    # The distribution function less 1 above the mean, so that each tail keeps its digits.
                    is_above = room[0, cell] > 0
                    tail = (-room[2, cell] if is_above else room[2, cell]) if room[1, cell] < 36.0 else 0.0
                    masses[row, cell] = max(tail - last_tail + (is_above - was_above), 0.0)
                    last_tail, was_above = tail, is_above
    return found


cdef struct Line:
    const double* masses
    const double* values
    const Py_ssize_t* order
    Py_ssize_t size


cdef double quantile(const Line* line, double level, bint from_top) noexcept nogil:
    """The middle of the cell in which the level is passed."""
    cdef Py_ssize_t rank, cell = 0
    for rank in range(line.size):
        cell = line.order[line.size - 1 - rank if from_top else rank]
        level -= line.masses[cell]
        if level < 0:
            break
    return line.values[3 * cell]


def survey(cells, const double[:, ::1] masses, const double[:, :, ::1] values, outline):
    """Fill in the outline. A flank is short where all lines pile up at their bounds, and are anchored there."""
    cdef const Py_ssize_t[::1] starts = cells.starts, order = cells.order
    cdef double[:, ::1] anchors = outline.anchors
    cdef double[::1] centre = outline.centre, spread = outline.spread, flank = outline.flank
    cdef Py_ssize_t lines = starts.shape[0] - 1, row, index, cell
    cdef double level = pow(FLANK, 1.0 / lines), variance, elsewhere, low, high, median, first, second, x
    cdef double[2] flanks
    cdef int is_upper, from_top
    cdef Line line
    with nogil:
        for row in range(masses.shape[0]):
            line.masses, line.values = &masses[row, 0], &values[row % values.shape[0], 0, 0]
            centre[row] = variance = flanks[0] = flanks[1] = 0.0
            for index in range(lines):
                line.order, line.size = &order[starts[index]], starts[index + 1] - starts[index]
                median = anchors[row, index] = quantile(&line, 0.5, False)
                elsewhere = first = second = 0.0
                for cell in range(starts[index], starts[index + 1]):
                    elsewhere += line.masses[cell] * (line.values[3 * cell] != median)
                x = elsewhere * CLIPPED / lines
                low, high = quantile(&line, x, False), quantile(&line, x, True)
                for cell in range(starts[index], starts[index + 1]):
                    x = min(max(line.values[3 * cell], low), high)
                    first += line.masses[cell] * (x - median)
                    second += line.masses[cell] * (x - median) * (x - median)
                    if x == line.values[3 * cell]:
                        second += line.masses[cell] * line.values[3 * cell + 1] * line.values[3 * cell + 1] / 3
                centre[row] += median + first
                variance += max(second - first * first, 0.0)
                for from_top in range(2):
                    flanks[from_top] += fabs(quantile(&line, level, from_top) - quantile(&line, START, from_top))
            is_upper = flanks[1] < flanks[0]
            spread[row], flank[row] = sqrt(variance), 0.5 * flanks[is_upper]
            for index in range(lines if flank[row] < spread[row] and level < 0.5 else 0):
                line.order, line.size = &order[starts[index]], starts[index + 1] - starts[index]
                anchors[row, index] = quantile(&line, level, is_upper)
