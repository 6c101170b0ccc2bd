"""Put a severity on a lattice, and read a total back from one.

Both directions use the Lagrange polynomials on the eight nearest lattice points. They keep seven moments however
wide the step is, and their transfer function never exceeds 1, so any power of it is stable.
"""

from libc.math cimport ceil, exp, expm1, fabs, floor
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

include "extremes.pxi"
include "fields.pxi"
include "gauss.pxi"
include "vector.pxi"

cdef enum:
    POINTS = 8  # lattice points that share a mass
    BEHIND = 3  # of which this many lie before the mass's own cell
    BLOCK = 16  # lattice points between stored partial sums
    RUN = 64  # cells of a panel that are spread together

# CARDINAL[m][j] multiplies t**m in point j's polynomial. INTEGRAL is the same for its integral, less a factor t.
cdef double[POINTS][POINTS] CARDINAL
cdef double[POINTS][POINTS] INTEGRAL
# The share of point j's mass that lies before the cell.
cdef double[POINTS] SHARE_BEFORE
# What point j receives from a whole cell, for each unit of density at a Gauss node.
cdef double[NODES][POINTS] WHOLE_CELL


cdef void tabulate_polynomials() noexcept nogil:
    cdef int j, other, m, node
    cdef double divisor, height, share = 0
    for j in range(POINTS):
        CARDINAL[0][j] = divisor = 1
        for other in range(POINTS):
            if other != j:
                divisor *= j - other
                for m in range(POINTS - 1, 0, -1):
                    CARDINAL[m][j] = CARDINAL[m - 1][j] - (other - BEHIND) * CARDINAL[m][j]
                CARDINAL[0][j] *= BEHIND - other
        for m in range(POINTS):
            CARDINAL[m][j] /= divisor
            INTEGRAL[m][j] = CARDINAL[m][j] / (m + 1)
    for j in range(POINTS - 1, -1, -1):
        SHARE_BEFORE[j] = share
        for m in range(POINTS):
            share += INTEGRAL[m][j]
        for node in range(NODES):
            height = 0
            for m in range(POINTS - 1, -1, -1):
                height = height * 0.5 * (1 + GAUSS_NODES[node]) + CARDINAL[m][j]
            WHOLE_CELL[node][j] = 0.5 * GAUSS_WEIGHTS[node] * height


tabulate_polynomials()


include "lattice_spread.pxi"


cdef inline double roughness(const double* near, double drift) noexcept nogil:
    """An error estimate from the seventh and eighth differences of twelve points."""
    cdef int i
    cdef double seventh = 0, eighth = 0
    cdef double[5] differences
    for i in range(5):
        differences[i] = (
            (near[i + 7] - near[i]) - 7 * (near[i + 6] - near[i + 1])
            + 21 * (near[i + 5] - near[i + 2]) - 35 * (near[i + 4] - near[i + 3])
        )
    for i in range(4):
        seventh = greater(fabs(differences[i]), seventh)
        eighth = greater(fabs(differences[i + 1] - differences[i]), eighth)
    # A lone spike has an eighth difference of 70 times its mass. Each step of drift costs 144 / 8! of a seventh.
    return eighth / 128 + drift * seventh / 280


# A row of `headers`. The table holds lattice points `start`, a multiple of 16, and onwards, each at its index modulo
# the width. A `whole` table holds the true masses of integers. A `total` that is not negative replaces the sum from
# the right, which damping spoils. `drift` is the number of claims that each bear the error of one spreading.
# `seam` is the error from ripples that run past the start and wrap around, which no point further in would show.
cdef struct Header:
    double step, start, whole, before, after, total, drift, seam


cdef vectorised untilt(
    double* table, Py_ssize_t size, int64_t start, double tilt, double log_scale, double* below, double* above
) noexcept nogil:
    cdef Py_ssize_t block, i, blocks = size // BLOCK
    cdef int64_t k
    cdef double total, factor = exp(lesser(300, log_scale))
    cdef double[BLOCK] ratios
    cdef double* points
    for i in range(BLOCK):
        ratios[i] = exp(-tilt * i) if tilt != 0 else 1
    below[0] = above[blocks] = 0
    for block in range(blocks):
        k = start + block * BLOCK
        points = table + (k & (size - 1))
        if tilt != 0:
            factor = exp(lesser(300, log_scale - tilt * k))
        total = 0
        for i in range(BLOCK):
            points[i] *= factor * ratios[i]
            total += points[i]
        below[block + 1] = below[block] + total
        above[block] = total
    for block in range(blocks - 1, -1, -1):
        above[block] += above[block + 1]


cdef struct Total:
    double start  # of its window
    double log_scale  # by which its table was divided
    double lost  # the mass that the cuts took from it
    double mass, mean_count


def unfold(
    double[:, ::1] tables, const int64_t[::1] grid, const double[:, ::1] grids, const double[:, ::1] weights,
    const double[:, ::1] totals, bint whole, bint damped, double claim_size, double[:, :, ::1] partial,
    double[:, ::1] headers,
):
    """Undo the tilt in place, and store partial sums and a `Header` for `read`.

    Table j holds the `Total` in totals[j], and was made on row grid[j] of `grids`, where claims had those `weights`.
    If `damped`, a tilt only damps what wraps around. partial[j, 0, b] becomes the sum of the first b blocks of 16
    points, and partial[j, 1, b] that of the others.
    """
    cdef Py_ssize_t j, i, size = tables.shape[1]
    cdef Header* own
    cdef const Total* total
    cdef const Grid* used
    cdef const Weight* weight
    cdef double tilt, cut
    cdef double[POINTS + 4] first
    with nogil:
        for j in range(tables.shape[0]):
            own, total = <Header*>&headers[j, 0], <const Total*>&totals[j, 0]
            used, weight = <const Grid*>&grids[grid[j], 0], <const Weight*>&weights[grid[j], 0]
            own.step, tilt = used.step, used.tilt
            # A sixteenth is left free before the window, for the ripples of spreading.
            own.start = floor((total.start / own.step - size // 16) / BLOCK) * BLOCK
            own.start = clip(own.start, -4e18, 4e18)
            own.whole = whole and own.step == 1
            cut = greater(weight.under + weight.over, 1e-300)
            own.before, own.after = total.lost * (weight.under / cut), total.lost * (weight.over / cut)
            own.total = total.mass if damped and tilt != 0 else -1
            own.drift = total.mean_count * lesser(claim_size / own.step, 0.3)
            untilt(
                &tables[j, 0], size, <int64_t>own.start, tilt * own.step, total.log_scale, &partial[j, 0, 0],
                &partial[j, 1, 0],
            )
            for i in range(POINTS + 4):
                first[i] = tables[j, (<int64_t>own.start + i) & (size - 1)]
            # Any other tilt leaves nothing of note at the end from which its table is read.
            own.seam = roughness(first, 0) if damped else 0


cdef vectorised read_point(
    const double* table, Py_ssize_t mask, const double* partial, const Header* own, double x, double* out,
    Py_ssize_t stride,
) noexcept nogil:
    cdef int64_t k, start = <int64_t>own.start
    cdef double place = clip(x / own.step, start + POINTS, start + mask - POINTS)
    cdef int64_t cell = <int64_t>floor(place), first = cell - BEHIND
    cdef double t = place - cell, density = 0
    cdef int m, point
    cdef double[POINTS + 4] near
    cdef double[POINTS] heights, areas
    for point in range(POINTS + 4):
        near[point] = table[(first - 2 + point) & mask]
    cdef Py_ssize_t block = (first - start) // BLOCK
    cdef double share, below = own.before + partial[block]
    for k in range(start + block * BLOCK, first):
        below += table[k & mask]
    block = (first + POINTS + BLOCK - 1 - start) // BLOCK
    cdef double above = own.after + partial[(mask + 1) // BLOCK + 1 + block]
    for k in range(first + POINTS, start + block * BLOCK):
        above += table[k & mask]
    for point in range(POINTS):
        heights[point] = areas[point] = 0
    for m in range(POINTS - 1, -1, -1):
        for point in range(POINTS):
            heights[point] = heights[point] * t + CARDINAL[m][point]
            areas[point] = (areas[point] + INTEGRAL[m][point]) * t
    for point in range(POINTS):
        share = (point <= BEHIND) if own.whole else SHARE_BEFORE[point] + areas[point]
        below += share * near[point + 2]
        above += (1 - share) * near[point + 2]
        density += heights[point] * near[point + 2]
    out[BELOW * stride] = below
    out[ABOVE * stride] = own.total - below if own.total >= 0 else above
    out[DENSITY * stride] = near[BEHIND + 2] if own.whole else density / own.step
    out[ERROR * stride] = 0 if own.whole else roughness(near, own.drift) + own.seam
    out[STEP * stride] = own.step


def read(
    const double[:, ::1] tables, const double[:, :, ::1] partial, const double[:, ::1] headers,
    const int64_t[::1] which, const int64_t[::1] job, const double[::1] x, double[:, ::1] out,
):
    """Set out[:, i] to (mass up to x[i], mass above it, density, error of the masses, step) in table which[job[i]].

    A point is skipped if either index is negative.
    """
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(x.shape[0]):
            j = which[job[i]] if job[i] >= 0 else -1
            if j >= 0:
                read_point(
                    &tables[j, 0], tables.shape[1] - 1, &partial[j, 0, 0], <const Header*>&headers[j, 0], x[i],
                    &out[0, i], out.shape[1],
                )
