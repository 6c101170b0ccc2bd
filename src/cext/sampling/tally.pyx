"""Add up weights between bounds: those of points, or exactly those along lines.

Cell c holds the values above bounds[c - 1] and up to bounds[c], so there is one more cell than there are bounds.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport calloc, free

cdef extern from "logarithms.h" nogil:
    double full_exp(double x)

include "vector.pxi"

cdef enum:
    # A stretch between two points of a line is interpolated through this many, which errs as its width to the sixth.
    ORDER = 6
    # Parts of stretches that are worked on together, on vector instructions.
    BATCH = 64
    NEWTON_STEPS = 3

# A log density with a fourth difference beyond this has a cliff, about which a polynomial would swing.
cdef double CLIFF = 3.0
# Gauss's rule of three points, on a stretch of length 1.
cdef double GAUSS_OFFSET = 0.3872983346207417, GAUSS_OUTER = 5.0 / 18, GAUSS_INNER = 8.0 / 18

cdef struct Polynomial:
    # Newton's forward form, through points at `start`, `start` + 1 and so on. The stretch runs from 0 to 1.
    double start
    double terms[ORDER]

cdef struct Parts:
    # A part runs from where the one before it ends, or from 0 if it `opens` its stretch, to where the value is `bound`.
    int count
    double value_start[BATCH]
    double value[ORDER][BATCH]
    double density_start[BATCH]
    double density[ORDER][BATCH]
    double bound[BATCH]
    # The sign of the stretch's rise, and 0 for the last part, whose end is known.
    double sense[BATCH]
    double opens[BATCH]
    # Where each part ends, after a first entry for the part before this batch.
    double ends[BATCH + 1]
    double mass[BATCH]
    Py_ssize_t cell[BATCH]
    Py_ssize_t line[BATCH]

cdef struct Sums:
    double* masses
    double* squares
    # Consecutive parts of one line in one cell count as one draw.
    Py_ssize_t cell, line
    double pending


cdef inline Py_ssize_t cell_of(const double* bounds, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t half, cell = 0
    count += 1
    while count > 1:
        half = count >> 1
        cell += half * (bounds[cell + half - 1] < value)
        count -= half
    return cell


def add_points(
    const double[::1] values, const double[::1] weights, const double[::1] bounds, double[::1] masses,
    double[::1] squares,
):
    """Add each weight to the mass of its value's cell, and its square to the cell's squares."""
    cdef Py_ssize_t at, cell, count = bounds.shape[0]
    cdef const double* own = &bounds[0] if count else NULL
    with nogil:
        for at in range(values.shape[0]):
            cell = cell_of(own, count, values[at])
            masses[cell] += weights[at]
            squares[cell] += weights[at] * weights[at]


cdef inline void fit(
    Polynomial* found, const double* at, Py_ssize_t stretch, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """Through the points from `first` to before `end` that are nearest to the stretch."""
    cdef Py_ssize_t level, k, count = min(end - first, ORDER)
    cdef double differences[ORDER]
    cdef double factor = 1
    first = max(first, min(stretch + 1 - ORDER // 2, end - count))
    found.start = first - stretch
    for k in range(ORDER):
        differences[k] = at[first + k] if k < count else 0
    for level in range(ORDER):
        found.terms[level] = differences[0] * factor if level < count else 0
        factor /= level + 1
        for k in range(ORDER - 1 - level):
            differences[k] = differences[k + 1] - differences[k]


cdef inline double density_at(const Parts* parts, int at, double x) noexcept nogil:
    cdef int level
    cdef double found = parts.density[ORDER - 1][at]
    for level in range(ORDER - 2, -1, -1):
        found = found * (x - parts.density_start[at] - level) + parts.density[level][at]
    return full_exp(found)


cdef vectorised find_ends(Parts* parts) noexcept nogil:
    cdef int at, level
    cdef double x, value, slope, offset
    for at in range(BATCH):
        x, value, slope = parts.ends[at + 1], parts.value[ORDER - 1][at], 0
        for level in range(ORDER - 2, -1, -1):
            offset = x - parts.value_start[at] - level
            slope = slope * offset + value
            value = value * offset + parts.value[level][at]
        offset = (value - parts.bound[at]) / slope
        x -= offset if slope * parts.sense[at] > 0 else 0
        x = x if x > 0 else 0
        parts.ends[at + 1] = x if x < 1 else 1


cdef vectorised weigh(Parts* parts) noexcept nogil:
    cdef int at
    cdef double start, width, middle
    for at in range(BATCH):
        start = parts.ends[at] * (1 - parts.opens[at])
        width = parts.ends[at + 1] - start
        middle = start + 0.5 * width
        parts.mass[at] = width * (
            GAUSS_INNER * density_at(parts, at, middle)
            + GAUSS_OUTER * density_at(parts, at, middle - GAUSS_OFFSET * width)
            + GAUSS_OUTER * density_at(parts, at, middle + GAUSS_OFFSET * width)
        )


cdef inline void add_mass(Sums* sums, Py_ssize_t line, Py_ssize_t cell, double mass) noexcept nogil:
    cdef double is_same = (cell == sums.cell) & (line == sums.line)
    sums.masses[cell] += mass
    sums.squares[cell] += mass * (mass + 2 * is_same * sums.pending)
    sums.cell, sums.line, sums.pending = cell, line, is_same * sums.pending + mass


cdef void flush(Parts* parts, Sums* sums) noexcept nogil:
    cdef int at
    for _ in range(NEWTON_STEPS):
        find_ends(parts)
    for at in range(parts.count):
        parts.ends[at + 1] = max(parts.ends[at + 1], parts.ends[at] * (1 - parts.opens[at]))
    weigh(parts)
    for at in range(parts.count):
        add_mass(sums, parts.line[at], parts.cell[at], parts.mass[at])
    parts.ends[0], parts.count = parts.ends[parts.count], 0


cdef inline bint is_level(const double* values, Py_ssize_t count, Py_ssize_t at) noexcept nogil:
    return (at > 0 and values[at] == values[at - 1]) or (at + 1 < count and values[at] == values[at + 1])


cdef void add_run(
    const double* values, const double* logs, Py_ssize_t count, Py_ssize_t line, const double* bounds,
    Py_ssize_t bound_count, Parts* parts, Sums* sums,
) noexcept nogil:
    """A run of points that all have weight. Where the value is level, as on a point mass, its slope is not carried."""
    cdef Py_ssize_t stretch, first = 0, end = 0, cell = cell_of(bounds, bound_count, values[0]), last, step
    cdef Polynomial value, density
    cdef int at, level
    cdef double rise, opens
    for stretch in range(count - 1):
        if end <= stretch:
            first = end = stretch + is_level(values, count, stretch)
            while end < count and not is_level(values, count, end):
                end += 1
        last, rise = cell_of(bounds, bound_count, values[stretch + 1]), values[stretch + 1] - values[stretch]
        if end - first >= 2:
            fit(&value, values, stretch, first, end)
        else:
            fit(&value, values, stretch, stretch, stretch + 2)
        fit(&density, logs, stretch, 0, count)
        if 24 * fabs(density.terms[4]) + 120 * fabs(density.terms[5]) > CLIFF:
            fit(&density, logs, stretch, stretch, stretch + 2)
        step, opens, rise = 1 if last > cell else -1, 1, 1 / rise
        while True:
            at = parts.count
            parts.value_start[at], parts.density_start[at] = value.start, density.start
            for level in range(ORDER):
                parts.value[level][at], parts.density[level][at] = value.terms[level], density.terms[level]
            parts.cell[at], parts.line[at], parts.opens[at], opens = cell, line, opens, 0
            if cell == last:
                parts.sense[at], parts.ends[at + 1] = 0, 1
            else:
                parts.sense[at], parts.bound[at] = step, bounds[cell - (step < 0)]
                parts.ends[at + 1] = (parts.bound[at] - values[stretch]) * rise
            parts.count += 1
            if parts.count == BATCH:
                flush(parts, sums)
            if cell == last:
                break
            cell += step


def add_lines(
    const double[:, :] values, const double[:, :] logs, const double[::1] bounds, double[::1] masses,
    double[::1] squares,
):
    """Each column is a line, with finite `values` at even steps and the `logs` of its weight in one step's length.

    A point with a log of -inf has no weight and no value. Beside it, a line ends half a step after its last point.
    """
    cdef Py_ssize_t line, at, first, end, count = values.shape[0], bound_count = bounds.shape[0]
    cdef const double* own_bounds = &bounds[0] if bound_count else NULL
    cdef Sums sums = Sums(&masses[0], &squares[0], -1, -1, 0)
    cdef Parts* parts = <Parts*>calloc(1, sizeof(Parts))
    cdef double* own = <double*>calloc(2 * count + 1, sizeof(double))
    cdef double* own_logs = own + count
    try:
        if parts == NULL or own == NULL:
            raise MemoryError()
        with nogil:
            for line in range(values.shape[1]):
                for at in range(count):
                    own[at], own_logs[at] = values[at, line], logs[at, line]
                first = 0
                while first < count:
                    end = first
                    while end < count and own_logs[end] > -INFINITY:
                        end += 1
                    if end > first:
                        add_run(own + first, own_logs + first, end - first, line, own_bounds, bound_count, parts, &sums)
                        for at in range(2):
                            at = end - 1 if at else first
                            add_mass(&sums, line, cell_of(own_bounds, bound_count, own[at]), full_exp(own_logs[at]) / 2)
                    first = end + 1
            flush(parts, &sums)
    finally:
        free(parts)
        free(own)
