"""The masses in a partition's cells: find them, measure their error, merge them and extrapolate them.

`starts[i]` is true where cell i begins a segment: the density may jump there, and that edge never moves.
"""

import numpy as np

from libc.math cimport exp, fabs, log, pow, sqrt
from libc.stdlib cimport calloc, free

include "extremes.pxi"

# A step in log density beyond this says no more than "a cliff".
cdef double STEEPEST = 12.0
# A cell is at the top of a cliff if its neighbour has less than this share of its mass.
cdef double CLIFF = 1.0 / 12
# The share of such a cell's mass that the curve may put in the wrong place.
cdef double UNSEEN_SHARE = 0.1
# Cells even in this power of a tail's probability err about equally in every quantile out to 0.001. It is calibrated.
cdef double MASS_POWER = 0.35
# The need for cells fades as this power of their mass: more slowly in an open tail, where moments come from.
cdef double OPEN_TAIL_POWER = 0.12, CLOSED_TAIL_POWER = 0.2
# Two levels whose log masses differ by more than this in a cell are too far apart there to extrapolate.
cdef double LONGEST_STEP = 3.0


cdef struct Group:
    # The fine cells of one coarse cell: their number, mean position and mass, before and after the correction.
    double count, position, mass, corrected_mass
    # What is added to their log masses.
    double correction


cdef inline double log_step(const double[::1] heights, Py_ssize_t cell) noexcept nogil:
    return clipped(heights[cell + 1] - heights[cell], STEEPEST)


cdef double variation(
    const double[::1] edges, const double[::1] heights, const unsigned char[::1] starts, Py_ssize_t cell
) noexcept nogil:
    """How much the log density changes across a cell, with a term for its curvature so that modes count."""
    cdef double width = edges[cell + 1] - edges[cell], left = 0.0, right = 0.0
    cdef bint has_left = cell > 0 and not starts[cell]
    cdef bint has_right = cell + 1 < heights.shape[0] and not starts[cell + 1]
    if has_left:
        left = 2 * log_step(heights, cell - 1) * width / (edges[cell + 1] - edges[cell - 1])
    if has_right:
        right = 2 * log_step(heights, cell) * width / (edges[cell + 2] - edges[cell])
    if has_left and has_right:
        return 0.5 * (fabs(left) + fabs(right)) + sqrt(fabs(right - left))
    return fabs(left + right)


def cell_errors(
    const double[::1] edges, const double[::1] masses, const unsigned char[::1] starts, bint closed_low,
    bint closed_high,
):
    """Three measures of each cell's need to be split, for masses that sum to 1, and the total entropy error.

    Row 0 is the cube root of the entropy error, which is additive when cells merge. Row 1 is the change in log
    density, discounted slowly into the tails. Row 2 is the step in a power of the nearer tail's probability.
    """
    cdef Py_ssize_t cells = masses.shape[0], cell
    needs = np.empty((3, cells))
    cdef double[:, ::1] need = needs
    cdef double[::1] for_entropy = need[0], for_shape = need[1], for_mass = need[2]
    cdef double[::1] heights = np.empty(cells), above = np.empty(cells + 1)
    cdef double change, error, entropy_error = 0.0, below = 0.0, after, power
    with nogil:
        above[cells] = 0.0
        for cell in range(cells - 1, -1, -1):
            above[cell] = above[cell + 1] + masses[cell]
            heights[cell] = log(masses[cell] + 1e-300) - log(edges[cell + 1] - edges[cell])
        for cell in range(cells):
            change = variation(edges, heights, starts, cell)
            error = masses[cell] * change * change / 24
            entropy_error += error
            for_entropy[cell] = pow(error, 1.0 / 3)
            after = below + masses[cell]
            power = CLOSED_TAIL_POWER if (closed_low if below < above[cell + 1] else closed_high) else OPEN_TAIL_POWER
            for_shape[cell] = change * pow(masses[cell] / (change + masses[cell] + 1e-300), power)
            if after <= 0.5:
                for_mass[cell] = pow(after, MASS_POWER) - pow(below, MASS_POWER)
            elif below >= 0.5:
                for_mass[cell] = pow(above[cell], MASS_POWER) - pow(above[cell + 1], MASS_POWER)
            else:
                for_mass[cell] = 2 * pow(0.5, MASS_POWER) - pow(below, MASS_POWER) - pow(above[cell + 1], MASS_POWER)
            below = after
    return needs, entropy_error


def extrapolate(
    const double[::1] edges, const double[::1] masses, const double[::1] coarse_edges,
    const double[::1] coarse_masses, double share,
):
    """Richardson's extrapolation of log masses: go on past the fine ones by `share` of the step from the coarse.

    Each coarse cell gets exactly its corrected mass, and the correction varies smoothly among its fine cells. Masses
    past the intervals' are point masses, which the two levels share. See docs/mathematics.md, "Extrapolation".
    """
    cdef Py_ssize_t cells = edges.shape[0] - 1, coarse_cells = coarse_edges.shape[0] - 1, cell, owner = 0, other
    result = np.empty(masses.shape[0])
    cdef double[::1] corrected = result
    cdef Py_ssize_t[::1] owners = np.empty(masses.shape[0], dtype=np.intp)
    cdef Group* group
    cdef Group* groups = <Group*>calloc(coarse_masses.shape[0], sizeof(Group))
    if groups == NULL:
        raise MemoryError()
    cdef double step, total = 0.0
    with nogil:
        for cell in range(masses.shape[0]):
            if cell >= cells:
                owner = coarse_cells + cell - cells
            while owner + 1 < coarse_cells and coarse_edges[owner + 1] < edges[cell + 1] and (
                    coarse_edges[owner + 1] - edges[cell] < edges[cell + 1] - coarse_edges[owner + 1]):
                owner += 1
            owners[cell], group = owner, &groups[owner]
            group.mass += masses[cell]
            group.count += 1
            group.position += (cell - group.position) / group.count
        for owner in range(coarse_masses.shape[0]):
            group = &groups[owner]
            if group.mass > 0 and coarse_masses[owner] > 0:
                group.correction = share * clipped(log(group.mass) - log(coarse_masses[owner]), LONGEST_STEP)
        for cell in range(masses.shape[0]):
            group = &groups[owners[cell]]
            step, other = group.correction, owners[cell] + (1 if cell > group.position else -1)
            if cell < cells and 0 <= other < coarse_cells and groups[other].count:
                step += (
                    (groups[other].correction - step) * (cell - group.position)
                    / (groups[other].position - group.position)
                )
            corrected[cell] = masses[cell] * exp(step)
            group.corrected_mass += corrected[cell]
        for cell in range(masses.shape[0]):
            group = &groups[owners[cell]]
            if group.corrected_mass > 0:
                corrected[cell] *= group.mass / group.corrected_mass * exp(group.correction)
            total += corrected[cell]
        free(groups)
        for cell in range(masses.shape[0]):
            corrected[cell] /= total
    return result


def between_edges(const double[:, :] below, const double[:, :] above, bint lumped, Py_ssize_t size):
    """Each row's masses between edges at which it has these tails, and then zeros up to `size`.

    Each is subtracted in the smaller tail, where the digits are. With `lumped`, the end cells take what lies beyond.
    """
    cdef Py_ssize_t row, cell, last = below.shape[1] - 2
    result = np.zeros((below.shape[0], size))
    cdef double[:, ::1] table = result
    cdef double mass
    with nogil:
        for row in range(below.shape[0]):
            for cell in range(last + 1):
                if below[row, cell + 1] <= above[row, cell]:
                    mass = below[row, cell + 1] - below[row, cell]
                else:
                    mass = above[row, cell] - above[row, cell + 1]
                if lumped:
                    mass += (below[row, 0] if cell == 0 else 0) + (above[row, last + 1] if cell == last else 0)
                table[row, cell] = greater(mass, 0)
    return result


def merge_pairs(
    const double[::1] edges, const double[:, :] ends, const double[::1] masses, const unsigned char[::1] starts
):
    """The edges, ends and masses after joining each two intervals of a segment. Intervals of no width stay alone.

    Ends and masses past the intervals' are point masses, which are kept.
    """
    cdef Py_ssize_t cell, count = 0, intervals = edges.shape[0] - 1, joined
    result = np.empty((4, masses.shape[0] + 1))
    cdef double[:, ::1] out = result
    cdef double[::1] new_edges = out[0], lows = out[1], highs = out[2], new_masses = out[3]
    cdef bint is_second = False
    for cell in range(masses.shape[0]):
        is_second = cell < intervals and not (starts[cell] or is_second)
        if is_second and ends[0, cell] != ends[1, cell] and ends[0, cell - 1] != ends[1, cell - 1]:
            highs[count - 1] = ends[1, cell]
            new_masses[count - 1] += masses[cell]
            continue
        new_edges[count] = edges[min(cell, intervals)]
        lows[count], highs[count], new_masses[count] = ends[0, cell], ends[1, cell], masses[cell]
        count += 1
    joined = count - (masses.shape[0] - intervals)
    new_edges[joined] = edges[intervals]
    return result[0, : joined + 1], result[1:3, :count], result[3, :count]


cdef inline bint is_cliff(const double* edges, const double* masses, int side) noexcept nogil:
    """Whether a cell's neighbour has next to none of its mass, and of its density."""
    cdef double widths = (edges[side + 1] - edges[side]) / (edges[1] - edges[0])
    return masses[side] < CLIFF * masses[0] * lesser(widths, 1)


def unseen_error(
    const double[::1] edges, const double[::1] masses, const double[::1] atoms, const unsigned char[::1] starts,
    (bint, bint) guards, double smallest,
):
    """The error in a probability, in the units of rtol, that merging cells in pairs could not show.

    That is the error within a cell at a bound, or at the top of a cliff: it looks the same when it has taken in its
    neighbour. Masses past the intervals' are at the sorted `atoms`. Probabilities count down to `smallest`.
    """
    cdef Py_ssize_t cell, cells = edges.shape[0] - 1, atom = 0
    cdef double below = 0, tail, worst = 0
    cdef bint is_blind
    with nogil:
        for cell in range(cells):
            while atom < atoms.shape[0] and atoms[atom] <= edges[cell]:
                below += masses[cells + atom]
                atom += 1
            is_blind = not guards[0] if cell == 0 else not starts[cell] and is_cliff(&edges[cell], &masses[cell], -1)
            if cell + 1 == cells:
                is_blind |= not guards[1]
            else:
                is_blind |= not starts[cell + 1] and is_cliff(&edges[cell], &masses[cell], 1)
            if is_blind:
                tail = greater(lesser(below, 1 - below - masses[cell]), smallest)
                worst = greater(UNSEEN_SHARE * masses[cell] / lesser(10 * tail, 1), worst)
            below += masses[cell]
    return worst


def cell_means(const double[:, :, ::1] values, const double[::1] weights, const Py_ssize_t[::1] starts):
    """Weighted sums along the middle axis, over the runs of points that begin at `starts`."""
    cdef Py_ssize_t outer, point, inner, cell
    result = np.zeros((values.shape[0], starts.shape[0], values.shape[2]))
    cdef double[:, :, ::1] means = result
    with nogil:
        for outer in range(values.shape[0]):
            cell = 0
            for point in range(values.shape[1]):
                cell += cell + 1 < starts.shape[0] and starts[cell + 1] == point
                for inner in range(values.shape[2]):
                    means[outer, cell, inner] += weights[point] * values[outer, point, inner]
    return result
