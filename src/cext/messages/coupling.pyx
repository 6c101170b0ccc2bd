"""The inner loops of coupled propagation: join two parents, and push their joint through a sparse table."""

import numpy as np

from libc.math cimport erfc, exp, fabs, isfinite, sqrt

cdef double PEAK_OF_NORMAL = 0.3989422804014327
# In a cell that spans fewer scores than this, differences of densities are all rounding, and the middle is as good.
cdef double THIN_CELL = 1e-3
# A score beyond this stands for infinity, as an end cell's does. Its values do not run that far.
cdef double LAST_SCORE = 36
# Margins are matched to this total variation, far less than the coupling itself can claim.
cdef double MATCHED = 1e-6


def cell_scores(
    const double[::1] masses, const double[:, ::1] bounds, const double[:, ::1] ends, const unsigned char[::1] starts
):
    """Each cell's standardized mean score, the variance that those means had, and new ends for the cells.

    The first `len(starts)` cells get ends with the mean and variance that they would have if the value were linear
    in the score. They stay within their segment, which begins at each cell whose `starts` is true.
    """
    cdef Py_ssize_t cells = masses.shape[0], movable = starts.shape[0], cell, first = 0, last = -1
    scores, new_ends = np.empty(cells), np.array(ends)
    cdef double[::1] score = scores
    cdef double[:, ::1] moved = new_ends
    cdef double low, high, at_low, at_high, spread, resolved = 0.0, stretch, centre, half
    with nogil:
        for cell in range(cells):
            if cell < movable and cell > last:
                first = last = cell
                while last + 1 < movable and not starts[last + 1]:
                    last += 1
            low, high = bounds[0, cell], bounds[1, cell]
            if high - low < THIN_CELL or masses[cell] < 1e-280:
                score[cell] = 0.5 * (low + high)
            else:
                at_low = PEAK_OF_NORMAL * exp(-0.5 * low * low) / masses[cell]
                at_high = PEAK_OF_NORMAL * exp(-0.5 * high * high) / masses[cell]
                score[cell] = at_low - at_high
                if cell < movable and fabs(low) < LAST_SCORE and fabs(high) < LAST_SCORE:
                    spread = 1 + (low - score[cell]) * at_low - (high - score[cell]) * at_high
                    stretch = (ends[1, cell] - ends[0, cell]) / (high - low)
                    centre, half = ends[0, cell] + stretch * (score[cell] - low), stretch * sqrt(3 * fabs(spread))
                    moved[0, cell] = max(centre - half, ends[0, first])
                    moved[1, cell] = min(centre + half, ends[1, last])
            resolved += masses[cell] * score[cell] * score[cell]
        stretch = 1 / sqrt(resolved) if resolved > 1e-200 else 0.0
        for cell in range(cells):
            score[cell] *= stretch
    return scores, resolved, new_ends


def match_margins(double[:, ::1] joint, const double[::1] rows, const double[::1] columns, int rounds):
    """Scale the rows and columns of `joint` in place, in turn, until its margins are the given ones."""
    cdef Py_ssize_t height = joint.shape[0], width = joint.shape[1], row, column
    cdef double[::1] row_scale = np.empty(height), column_scale = np.array(columns), totals = np.empty(width)
    cdef double total, worst, change
    with nogil:
        for _ in range(rounds):
            for column in range(width):
                totals[column] = 0.0
            for row in range(height):
                total = 0.0
                for column in range(width):
                    total += joint[row, column] * column_scale[column]
                row_scale[row] = rows[row] / total if total > 1e-290 else 0.0
                for column in range(width):
                    totals[column] += joint[row, column] * row_scale[row]
            worst = 0.0
            for column in range(width):
                change = columns[column] - totals[column] * column_scale[column]
                worst += change if change > 0 else -change
                column_scale[column] = columns[column] / totals[column] if totals[column] > 1e-290 else 0.0
            if worst < MATCHED:
                break
        for row in range(height):
            for column in range(width):
                joint[row, column] *= row_scale[row] * column_scale[column]


def push(
    const int[:, ::1] index, const double[::1] values, const double[::1] joint, const double[:, ::1] scores,
    const Py_ssize_t[::1] strides, Py_ssize_t cells,
):
    """For each of the child's cells: its mass, then that mass's moment in each parent's score.

    `joint` is the parents' joint, flattened with these `strides`. Row k of `scores` is parent k's, padded.
    """
    cdef Py_ssize_t parents = strides.shape[0], entry, parent, row, cell
    result = np.zeros((cells, parents + 1))
    cdef double[:, ::1] sums = result
    cdef double mass
    with nogil:
        if parents == 2:
            for entry in range(values.shape[0]):
                mass = values[entry] * joint[index[0, entry] * strides[0] + index[1, entry]]
                cell = index[2, entry]
                sums[cell, 0] += mass
                sums[cell, 1] += mass * scores[0, index[0, entry]]
                sums[cell, 2] += mass * scores[1, index[1, entry]]
        else:
            for entry in range(values.shape[0]):
                row = 0
                for parent in range(parents):
                    row += index[parent, entry] * strides[parent]
                mass, cell = values[entry] * joint[row], index[parents, entry]
                sums[cell, 0] += mass
                for parent in range(parents):
                    sums[cell, parent + 1] += mass * scores[parent, index[parent, entry]]
    return result


cdef struct Place:
    # The normal's nearer tail there, negated above 0, and its density.
    double tail
    double height


cdef struct Sums:
    # A cell's mass, and that mass's moments in the scores across and along the lines.
    double mass, across, along


cdef inline Place place_at(double score) noexcept nogil:
    cdef Place place
    place.tail = 0.5 * erfc(fabs(score) * 0.7071067811865476) * (1 if score <= 0 else -1)
    place.height = PEAK_OF_NORMAL * exp(-0.5 * score * score)
    return place


cdef inline void add_stretch(Sums* sums, Place start, Place end, double weight, double across) noexcept nogil:
    cdef double mass = max(end.tail - start.tail + (start.tail > 0 > end.tail), 0.0) * weight
    sums.mass += mass
    sums.across += mass * across
    sums.along += (start.height - end.height) * weight


def push_lines(
    const double[:, ::1] values, const double[::1] across, const double[::1] weights, const double[::1] along,
    const double[::1] edges,
):
    """For each of the child's cells: its mass, then that mass's moments in two independent normal scores.

    Line i lies at the first score `across[i]`, with that weight. On it the child is linear between `values[i, j]`
    at the second scores `along[j]`, whose normal measure is integrated exactly. End cells take what lies beyond.
    """
    cdef Py_ssize_t cells = edges.shape[0] - 1, knots = along.shape[0], line, knot, cell = 0, step
    result = np.zeros((cells, 3))
    cdef double[:, ::1] rows = result, pairs = np.empty((knots, 2))
    cdef Sums* sums = <Sums*>&rows[0, 0]
    cdef Place* places = <Place*>&pairs[0, 0]
    cdef Place start, end
    cdef double here, there, edge
    with nogil:
        for knot in range(knots):
            places[knot] = place_at(along[knot])
        for line in range(values.shape[0]):
            for knot in range(knots - 1):
                here, there = values[line, knot], values[line, knot + 1]
                if not isfinite(there - here):
                    continue
                while cell > 0 and edges[cell] >= here:
                    cell -= 1
                while cell < cells - 1 and edges[cell + 1] < here:
                    cell += 1
                start = places[knot]
                step = 1 if there > here else -1
                while 0 <= cell + step < cells and (there - edges[cell + (step > 0)]) * step > 0:
                    edge = edges[cell + (step > 0)]
                    end = place_at(along[knot] + (along[knot + 1] - along[knot]) * ((edge - here) / (there - here)))
                    add_stretch(&sums[cell], start, end, weights[line], across[line])
                    start = end
                    cell += step
                add_stretch(&sums[cell], start, places[knot + 1], weights[line], across[line])
    return result
