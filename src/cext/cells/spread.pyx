"""Tables from expressions: spread each combination of parent cells over a child's cells.

A function of two parents is taken as linear on each half of their rectangle, so its value there has a triangular
distribution. `corners[k, row]` is its value at (low, low), (low, high), (high, low) and (high, high). A cell holds
its upper edge and not its lower one.
"""

import numpy as np

from libc.math cimport fabs, isfinite, sqrt

include "extremes.pxi"
include "rounding.pxi"
include "vector.pxi"


cdef extern from "normal_tails.h" nogil:
    void normal_tails(Py_ssize_t count, const double* scores, double* tails, double* heights)

# Past this many deviations a normal tail is taken to stay as it is, so that cells there get no mass.
cdef double LAST_SCORE = 37.0
# A uniform narrower than this many deviations only adds its variance to a normal, but for terms of the fourth order.
cdef double NARROW = 0.7
# A flat row finds an atom within this many times the noise that it was allowed.
cdef double ATOM_SLACK = 10


cdef struct Triangle:
    double low
    double mode
    double high
    # Its share of the cell is rising * (x - low)**2 up to the mode, and then 1/2 - falling * (high - x)**2.
    double rising
    double falling


cdef struct Reach:
    # The child's cells that a row spreads over. It has none if `last` is before `first`.
    int first, last


cdef struct Normals:
    # At each edge: a normal score, the tail beyond it and the density there; and that tail averaged over a cell.
    double* scores
    double* tails
    double* heights
    double* averaged


cdef inline void set_triangle(Triangle* shape, double a, double b, double c, double unit) noexcept nogil:
    """Lengths are multiplied by `unit`, so that their squares neither overflow nor underflow."""
    shape.low = lesser(a, lesser(b, c))
    shape.high = greater(a, greater(b, c))
    shape.mode = greater(lesser(a, b), lesser(greater(a, b), c))
    cdef double base = (shape.high - shape.low) * unit
    cdef double left = base * (shape.mode - shape.low) * unit, right = base * (shape.high - shape.mode) * unit
    shape.rising = 0.5 / left if left > 1e-290 else 0.0
    shape.falling = 0.5 / right if right > 1e-290 else 0.0


cdef inline double mass_up_to(const Triangle* shape, double x, double unit) noexcept nogil:
    cdef double left = greater(x - shape.low, 0.0) * unit, right = greater(shape.high - x, 0.0) * unit
    return shape.rising * left * left if x < shape.mode else 0.5 - shape.falling * right * right


cdef inline double density_at(const Triangle* shape, double x, double unit) noexcept nogil:
    if x < shape.low or x >= shape.high:
        return 0.0
    if x < shape.mode:
        return 2 * shape.rising * ((x - shape.low) * unit) * unit
    return 2 * shape.falling * ((shape.high - x) * unit) * unit


cdef inline Py_ssize_t count_below(const double* values, Py_ssize_t size, double x, Py_ssize_t near) noexcept nogil:
    """How many sorted values are less than x. Neighbouring rows land close together, so try `near` first."""
    cdef Py_ssize_t low = 0, high = size, middle
    for _ in range(3):
        if near < size and values[near] < x:
            near += 1
        elif near > 0 and values[near - 1] >= x:
            near -= 1
        else:
            return near
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


cdef Py_ssize_t find_reach(
    const double[:, ::1] corners, const double[::1] edges, const double[::1] atoms, bint keep_overflow,
    double flatness, Reach* reach,
) noexcept nogil:
    """Write each row's first and last child cell, and return the number of entries."""
    cdef Py_ssize_t cells = edges.shape[0] - 1 if edges.shape[0] else 0, atom_count = atoms.shape[0]
    cdef Py_ssize_t row, first = 0, last = 0, atom = 0, total = 0
    cdef double low, high, slack
    for row in range(corners.shape[1]):
        reach[row].first, reach[row].last = 0, -1
        if not isfinite(corners[0, row] + corners[1, row] + corners[2, row] + corners[3, row]):
            continue
        low = lesser(lesser(corners[0, row], corners[1, row]), lesser(corners[2, row], corners[3, row]))
        high = greater(greater(corners[0, row], corners[1, row]), greater(corners[2, row], corners[3, row]))
        if atom_count and high - low <= flatness * fabs(high):
            slack = greater(ATOM_SLACK * flatness * fabs(high), rounding_slack(high))
            atom = count_below(&atoms[0], atom_count, high - slack, atom)
            if atom < atom_count and atoms[atom] <= high + slack:
                reach[row].first = reach[row].last = <int>(cells + atom)
                total += 1
                continue
        if not cells or (not keep_overflow and (high < edges[0] or low > edges[cells])):
            continue
        first = count_below(&edges[1], cells - 1, low, first)
        last = count_below(&edges[1], cells - 1, high, last)
        reach[row].first, reach[row].last = <int>first, <int>last
        total += last - first + 1
    return total


cdef inline double uniform_up_to(double low, double high, double x) noexcept nogil:
    return 1.0 if x >= high else (0.0 if x <= low else (x - low) / (high - low))


cdef inline double extreme_up_to(const double[:, ::1] rivals, Py_ssize_t row, int extreme, double x) noexcept nogil:
    """The distribution function of the greater, or the lesser, of two independent uniforms."""
    cdef double first = uniform_up_to(rivals[0, row], rivals[1, row], x)
    cdef double second = uniform_up_to(rivals[2, row], rivals[3, row], x)
    return first * second if extreme > 0 else first + second - first * second


cdef void correct_extremes(
    const double[:, ::1] rivals, int extreme, const double[::1] edges, bint keep_overflow, const Reach* reach,
    double[::1] values,
) noexcept nogil:
    cdef Py_ssize_t cells = edges.shape[0] - 1, row, cell, entry = 0
    cdef double before, after
    for row in range(rivals.shape[1]):
        for cell in range(reach[row].first, reach[row].last + 1):
            if cell < cells:
                before = 0.0 if keep_overflow and cell == 0 else extreme_up_to(rivals, row, extreme, edges[cell])
                after = extreme_up_to(rivals, row, extreme, edges[cell + 1])
                values[entry] = (1.0 if keep_overflow and cell == cells - 1 else after) - before
            entry += 1


cdef void fill_entries(
    const double[:, ::1] corners, const int[::1] shape, const double[::1] edges, bint keep_overflow,
    const Reach* reach, int[::1] place, int[:, ::1] index, double[::1] values,
) noexcept nogil:
    cdef Py_ssize_t cells = edges.shape[0] - 1, axes = shape.shape[0], row, cell, axis, entry = 0, first, last
    cdef Triangle upper, lower
    cdef double before, after, unit = 0.0
    cdef bint cut_below, cut_above
    for row in range(corners.shape[1]):
        first, last = reach[row].first, reach[row].last
        cut_below = not keep_overflow and first == 0 and cells > 0
        cut_above = not keep_overflow and last == cells - 1
        if first < last or (first == last and (cut_below or cut_above)):
            unit = 1 / greater(
                fabs(corners[3, row] - corners[0, row]) + fabs(corners[1, row] - corners[0, row])
                + fabs(corners[2, row] - corners[0, row]), 1e-300)
            set_triangle(&upper, corners[0, row], corners[1, row], corners[3, row], unit)
            set_triangle(&lower, corners[0, row], corners[2, row], corners[3, row], unit)
        before = 0.0
        if cut_below and first <= last and lesser(upper.low, lower.low) < edges[0]:
            before = mass_up_to(&upper, edges[0], unit) + mass_up_to(&lower, edges[0], unit)
        for cell in range(first, last + 1):
            after = 1.0
            if cell < last or cut_above:
                after = mass_up_to(&upper, edges[cell + 1], unit) + mass_up_to(&lower, edges[cell + 1], unit)
            values[entry] = greater(after - before, 0.0)
            before = after
            for axis in range(axes):
                index[axis, entry] = place[axis]
            index[axes, entry] = <int>cell
            entry += 1
        for axis in range(axes - 1, -1, -1):
            place[axis] += 1
            if place[axis] < shape[axis]:
                break
            place[axis] = 0


def spread(
    const double[:, ::1] corners, shape, const double[::1] edges, const double[::1] atoms, bint keep_overflow,
    double flatness, Py_ssize_t max_entries, const double[:, ::1] rivals=None, int extreme=0,
):
    """The sparse table's index and values, or None if it would have more than `max_entries`.

    Rows run over parents of this `shape`. The child's cells are its intervals, then its atoms. A row whose corners
    agree to the relative tolerance `flatness` goes to its atom, if there is one. Mass outside the edges goes to
    the end cells if `keep_overflow`, and is dropped if not. Rows that are not finite get no entries.

    A maximum (`extreme` 1) or a minimum (-1) is far from linear where its arguments cross. It is spread exactly from
    `rivals`: the low and the high end of the first argument in each row, and then of the second.
    """
    cdef int[::1] sizes = np.array(shape, dtype=np.intc), place = np.zeros(len(shape), dtype=np.intc)
    cdef int[:, ::1] pairs = np.empty((corners.shape[1] + 1, 2), dtype=np.intc)
    cdef Reach* reach = <Reach*>&pairs[0, 0]
    cdef Py_ssize_t total
    with nogil:
        total = find_reach(corners, edges, atoms, keep_overflow, flatness, reach)
    if total > max_entries:
        return None
    index, values = np.empty((len(shape) + 1, total), dtype=np.intc), np.empty(total)
    cdef int[:, ::1] index_view = index
    cdef double[::1] values_view = values
    with nogil:
        fill_entries(corners, sizes, edges, keep_overflow, reach, place, index_view, values_view)
        if extreme:
            correct_extremes(rivals, extreme, edges, keep_overflow, reach, values_view)
    return index, values


def level_set(const double[:, ::1] corners, double x, double step, double flatness):
    """Each row's mass and density at x. With a lattice `step`, the mass is that within half a step of x."""
    mass, density = np.zeros(corners.shape[1]), np.zeros(corners.shape[1])
    cdef double[::1] masses = mass, densities = density
    cdef Py_ssize_t row
    cdef Triangle upper, lower
    cdef double low, high, unit, half = step / 2
    cdef double slack = greater(half, greater(ATOM_SLACK * flatness * fabs(x), rounding_slack(x)))
    with nogil:
        for row in range(corners.shape[1]):
            low = lesser(lesser(corners[0, row], corners[1, row]), lesser(corners[2, row], corners[3, row]))
            high = greater(greater(corners[0, row], corners[1, row]), greater(corners[2, row], corners[3, row]))
            if not (low <= x + slack and high >= x - slack and isfinite(high - low)):
                continue
            if high - low <= flatness * fabs(high):
                masses[row] = fabs(high - x) <= (half if step else slack)
                continue
            unit = 1 / greater(high - low, 1e-300)
            set_triangle(&upper, corners[0, row], corners[1, row], corners[3, row], unit)
            set_triangle(&lower, corners[0, row], corners[2, row], corners[3, row], unit)
            if step:
                masses[row] = (mass_up_to(&upper, x + half, unit) - mass_up_to(&upper, x - half, unit)
                               + mass_up_to(&lower, x + half, unit) - mass_up_to(&lower, x - half, unit))
            else:
                densities[row] = density_at(&upper, x, unit) + density_at(&lower, x, unit)
    return mass, density


cdef vectorised average_tails(
    const double* edges, Py_ssize_t count, double centre, double unit, double half, Normals at
) noexcept nogil:
    """At each edge, the nearer tail of a normal whose mean is uniform within `half` of the centre."""
    cdef Py_ssize_t edge
    cdef double score, integral
    cdef int side
    for edge in range(count):
        at.averaged[edge] = 0.0
    for side in range(-1, 2, 2):
        for edge in range(count):
            at.scores[edge] = lesser(fabs(fabs(edges[edge] - centre) * unit + side * half), LAST_SCORE)
        normal_tails(count, at.scores, at.tails, at.heights)
        for edge in range(count):
            score = fabs(edges[edge] - centre) * unit + side * half
            # The integral of the tail from the score up.
            integral = at.heights[edge] - at.scores[edge] * at.tails[edge] + greater(-score, 0.0)
            at.averaged[edge] -= side * integral / (2 * half)


cdef vectorised normal_row(
    const double* edges, Py_ssize_t cells, double mean, double width, double sd, bint keep_overflow, Normals at,
    double* masses,
) noexcept nogil:
    cdef Py_ssize_t edge, middle = count_below(edges, cells + 1, mean, 0)
    cdef double* tails = at.averaged
    cdef double unit = 1 / (sd * sqrt(1 + (width / sd) ** 2 / 12))
    if width <= NARROW * sd:
        for edge in range(cells + 1):
            at.scores[edge] = lesser(fabs(edges[edge] - mean) * unit, LAST_SCORE)
        normal_tails(cells + 1, at.scores, tails, at.heights)
    else:
        average_tails(edges, cells + 1, mean, 1 / sd, 0.5 * width / sd, at)
    if keep_overflow:
        tails[0] = tails[cells] = 0.0
        middle = min(max(middle, 1), cells)
    # Edges before `middle` hold a lower tail, and the others an upper one.
    for edge in range(cells):
        masses[edge] = fabs(tails[edge + 1] - tails[edge])
    if 0 < middle <= cells:
        masses[middle - 1] = greater(1 - tails[middle - 1] - tails[middle], 0.0)


def normal_table(
    const double[::1] centre, const double[::1] width, const double[::1] sd, const double[::1] edges,
    bint keep_overflow, out=None,
):
    """Each row's cell masses under a normal whose mean is uniform over `width` about `centre`, in `out` if given."""
    cdef Py_ssize_t cells = edges.shape[0] - 1, row
    table = np.empty((centre.shape[0], cells)) if out is None else out
    cdef double[:, ::1] masses = table, work = np.empty((4, cells + 1))
    cdef Normals at = Normals(&work[0, 0], &work[1, 0], &work[2, 0], &work[3, 0])
    with nogil:
        for row in range(centre.shape[0]):
            normal_row(&edges[0], cells, centre[row], width[row], sd[row], keep_overflow, at, &masses[row, 0])
    return table
