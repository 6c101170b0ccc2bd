"""Add up weights between bounds: those of points, or exactly those along lines.

Cell c holds the values above bounds[c - 1] and up to bounds[c], so there is one more cell than there are bounds.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport calloc, free

cdef extern from "logarithms.h" nogil:
    double full_exp(double x)
    double plain_exp(double x)

include "vector.pxi"

cdef enum:
    # A stretch between two points of a line is interpolated through this many, which errs as its width to the sixth.
    ORDER = 6
    # Parts of stretches that are worked on together, on vector instructions.
    BATCH = 64
    NEWTON_STEPS = 2
    # Not a power of two, at which the rows of a table would compete for the same lines of the cache.
    MOST_POINTS = 520

# A log density with a fourth difference beyond this has a cliff, about which a polynomial would swing.
cdef double CLIFF = 3.0
# Gauss's rule of three points, on a stretch of length 1.
cdef double GAUSS_OFFSET = 0.3872983346207417, GAUSS_OUTER = 5.0 / 18, GAUSS_INNER = 8.0 / 18
# Weights outside exp(-LOG_RANGE) to exp(LOG_RANGE) are not floats.
cdef double LOG_RANGE = 700

cdef struct Differences:
    # terms[k][at] is the k-th forward difference from a point, over k factorial: a term of Newton's polynomial.
    double terms[ORDER][MOST_POINTS]

cdef struct Stencil:
    # The points that a stretch is interpolated through.
    int first, count

cdef struct Polynomials:
    # Each goes through points at `start`, `start` + 1 and so on. Its stretch runs from 0 to 1.
    double start[BATCH]
    double terms[ORDER][BATCH]

cdef struct Parts:
    # A part runs from where the one before it ends, or from 0 if it `opens` its stretch, to where the value is `bound`.
    int count
    Polynomials value, density
    double bound[BATCH]
    # The sign of the stretch's rise, and 0 for its last part, whose end is known.
    double sense[BATCH]
    double opens[BATCH]
    # Where each part ends, after a first entry for the part before this batch.
    double ends[BATCH + 1]
    double mass[BATCH]
    int cell[BATCH]

cdef struct Work:
    Differences values, logs
    Parts parts
    # Between -inf and inf, so that cell c lies between entries c and c + 1.
    double* bounds
    int bound_count
    double* masses
    double* squares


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


cdef vectorised take_differences(Differences* table, int count) noexcept nogil:
    cdef int level, at
    cdef double factor
    for level in range(1, ORDER):
        factor = 1.0 / level
        for at in range(count - level):
            table.terms[level][at] = (table.terms[level - 1][at + 1] - table.terms[level - 1][at]) * factor


cdef inline Stencil nearest(int stretch, int first, int end) noexcept nogil:
    """Among the points from `first` to before `end`."""
    cdef int count = min(end - first, ORDER)
    return Stencil(max(first, min(stretch + 1 - ORDER // 2, end - count)), count)


cdef inline void keep(Polynomials* kept, int at, const Differences* table, Stencil own, int stretch) noexcept nogil:
    cdef int level
    kept.start[at] = own.first - stretch
    for level in range(ORDER):
        kept.terms[level][at] = table.terms[level][own.first]
    for level in range(own.count, ORDER):
        kept.terms[level][at] = 0


cdef inline double density_at(const Polynomials* density, int at, double x) noexcept nogil:
    cdef int level
    cdef double found = density.terms[ORDER - 1][at]
    for level in range(ORDER - 2, -1, -1):
        found = found * (x - density.start[at] - level) + density.terms[level][at]
    return plain_exp(found if fabs(found) < LOG_RANGE else -LOG_RANGE)


cdef vectorised find_ends(Parts* parts) noexcept nogil:
    cdef int at, level
    cdef double x, value, slope, offset
    for at in range(BATCH):
        x, value, slope = parts.ends[at + 1], parts.value.terms[ORDER - 1][at], 0
        for level in range(ORDER - 2, -1, -1):
            offset = x - parts.value.start[at] - level
            slope = slope * offset + value
            value = value * offset + parts.value.terms[level][at]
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
            GAUSS_INNER * density_at(&parts.density, at, middle)
            + GAUSS_OUTER * density_at(&parts.density, at, middle - GAUSS_OFFSET * width)
            + GAUSS_OUTER * density_at(&parts.density, at, middle + GAUSS_OFFSET * width)
        )


cdef inline void add_mass(Work* work, int cell, double mass) noexcept nogil:
    work.masses[cell] += mass
    work.squares[cell] += mass * mass


cdef void flush(Work* work) noexcept nogil:
    cdef Parts* parts = &work.parts
    cdef int at
    for _ in range(NEWTON_STEPS):
        find_ends(parts)
    for at in range(parts.count):
        if parts.ends[at + 1] < parts.ends[at] * (1 - parts.opens[at]):
            parts.ends[at + 1] = parts.ends[at]
    weigh(parts)
    for at in range(parts.count):
        add_mass(work, parts.cell[at], parts.mass[at])
    parts.ends[0], parts.count = parts.ends[parts.count], 0


cdef inline bint is_level(const double* values, int count, int at) noexcept nogil:
    return (at > 0 and values[at] == values[at - 1]) or (at + 1 < count and values[at] == values[at + 1])


cdef void add_run(Work* work, int count) noexcept nogil:
    """A run of points that all have weight. Where the value is level, as on a point mass, its slope is not carried."""
    cdef Parts* parts = &work.parts
    cdef const double* values = work.values.terms[0]
    cdef int stretch, at, step, first = 0, end = 0, cell = cell_of(work.bounds + 1, work.bound_count, values[0])
    cdef Stencil value, density
    cdef double rise, opens, bound
    take_differences(&work.values, count)
    take_differences(&work.logs, count)
    add_mass(work, cell, full_exp(work.logs.terms[0][0]) / 2)
    for stretch in range(count - 1):
        if end <= stretch:
            first = end = stretch + is_level(values, count, stretch)
            while end < count and not is_level(values, count, end):
                end += 1
        value = nearest(stretch, first, end) if end - first >= 2 else Stencil(stretch, 2)
        density = nearest(stretch, 0, count)
        if density.count < ORDER or CLIFF < (
            24 * fabs(work.logs.terms[4][density.first]) + 120 * fabs(work.logs.terms[5][density.first])
        ):
            density = Stencil(stretch, 2)
        step, opens, rise = 1 if values[stretch + 1] > values[stretch] else -1, 1, 1 / work.values.terms[1][stretch]
        while step:
            at, bound = parts.count, work.bounds[cell + (step > 0)]
            keep(&parts.value, at, &work.values, value, stretch)
            keep(&parts.density, at, &work.logs, density, stretch)
            step *= (bound < values[stretch + 1]) == (step > 0)
            parts.cell[at], parts.opens[at], parts.sense[at], parts.bound[at] = cell, opens, step, bound
            parts.ends[at + 1] = (bound - values[stretch]) * rise if step else 1
            cell, opens, parts.count = cell + step, 0, at + 1
            if parts.count == BATCH:
                flush(work)
    add_mass(work, cell, full_exp(work.logs.terms[0][count - 1]) / 2)


def add_lines(
    const double[:, :] values, const double[:, :] logs, const double[::1] bounds, double[::1] masses,
    double[::1] squares,
):
    """Each column is a line, with finite `values` at even steps and the `logs` of its weight in one step's length.

    A point with a log of -inf has no weight and no value. Beside it, a line ends half a step after its last point.
    """
    cdef Py_ssize_t line, at
    cdef int count
    if values.shape[0] > MOST_POINTS:
        raise ValueError(f"a line may have {<int>MOST_POINTS} points")
    cdef Work* work = <Work*>calloc(1, sizeof(Work))
    cdef double* padded = <double*>calloc(bounds.shape[0] + 2, sizeof(double))
    try:
        if work == NULL or padded == NULL:
            raise MemoryError()
        work.bounds, work.bound_count, work.masses, work.squares = padded, bounds.shape[0], &masses[0], &squares[0]
        with nogil:
            padded[0], padded[bounds.shape[0] + 1] = -INFINITY, INFINITY
            for at in range(bounds.shape[0]):
                padded[at + 1] = bounds[at]
            for line in range(values.shape[1]):
                count = 0
                for at in range(values.shape[0] + 1):
                    if at < values.shape[0] and logs[at, line] > -INFINITY and fabs(values[at, line]) < INFINITY:
                        work.values.terms[0][count], work.logs.terms[0][count] = values[at, line], logs[at, line]
                        count += 1
                    elif count:
                        add_run(work, count)
                        count = 0
            flush(work)
    finally:
        free(work)
        free(padded)
