"""Add up weights between bounds: those of points, or exactly those along lines.

Cell c holds the values above bounds[c - 1] and up to bounds[c], so there is one more cell than there are bounds.
"""

from libc.math cimport INFINITY, fabs, sqrt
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
    NEWTON_STEPS = 3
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

cdef struct Stretch:
    int index
    Stencil value, density

cdef struct Place:
    double x, value

cdef struct Tangent:
    double slope, value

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
    cdef Py_ssize_t at, size, half, left, start = 0
    cdef Py_ssize_t cells[BATCH]
    with nogil:
        while start < values.shape[0]:
            size, left = min(BATCH, values.shape[0] - start), bounds.shape[0] + 1
            for at in range(size):
                cells[at] = 0
            # A batch bisects in step, so that no search waits for its own last comparison.
            while left > 1:
                half = left >> 1
                for at in range(size):
                    cells[at] += half * (bounds[cells[at] + half - 1] < values[start + at])
                left -= half
            for at in range(size):
                masses[cells[at]] += weights[start + at]
                squares[cells[at]] += weights[start + at] * weights[start + at]
            start += BATCH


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


cdef inline Tangent tangent(const Differences* table, Stretch own, double x) noexcept nogil:
    cdef int level
    cdef double offset, slope = 0, value = 0
    for level in range(own.value.count - 1, -1, -1):
        offset = x - (own.value.first - own.index) - level
        slope, value = slope * offset + value, value * offset + table.terms[level][own.value.first]
    return Tangent(slope, value)


cdef inline Place turning_point(const Differences* table, Stretch own) noexcept nogil:
    """Where the value turns within a stretch. If it does not, x is 0."""
    cdef double left = tangent(table, own, 0).slope, right = tangent(table, own, 1).slope, x, slope
    if not left * right < 0:
        return Place(0, 0)
    x = left / (left - right)
    slope = tangent(table, own, x).slope
    x = x * left / (left - slope) if slope * left < 0 else x + (1 - x) * slope / (slope - right)
    return Place(x, tangent(table, own, x).value)


cdef inline int add_parts(Work* work, Stretch own, Place start, Place end, int cell) noexcept nogil:
    """A part for each cell from this one to that of the end, which is returned. An end inside the stretch is a turn."""
    cdef Parts* parts = &work.parts
    cdef int at, step = 1 if end.value > start.value else -1
    cdef double bound, share, opens = start.x == 0, rise = 1 / (end.value - start.value)
    while step:
        at, bound = parts.count, work.bounds[cell + (step > 0)]
        keep(&parts.value, at, &work.values, own.value, own.index)
        keep(&parts.density, at, &work.logs, own.density, own.index)
        step *= (bound < end.value) == (step > 0)
        parts.cell[at], parts.opens[at], parts.sense[at], parts.bound[at] = cell, opens, step, bound
        share = (bound - start.value) * rise if step else 1
        # Beside a turn the value is a parabola.
        share = sqrt(share) if start.x > 0 else 1 - sqrt(1 - share) if end.x < 1 else share
        parts.ends[at + 1] = start.x + share * (end.x - start.x)
        cell, opens, parts.count = cell + step, 0, at + 1
        if parts.count == BATCH:
            flush(work)
    return cell


cdef void add_run(Work* work, int count) noexcept nogil:
    """A run of points that all have weight. Where the value is level, as on a point mass, its slope is not carried."""
    cdef const double* values = work.values.terms[0]
    cdef const double* rises = work.values.terms[1]
    cdef int at, first = 0, end = 0, cell = cell_of(work.bounds + 1, work.bound_count, values[0])
    cdef Stretch own
    cdef Place start, turn
    take_differences(&work.values, count)
    take_differences(&work.logs, count)
    add_mass(work, cell, full_exp(work.logs.terms[0][0]) / 2)
    for at in range(count - 1):
        if end <= at:
            first = end = at + is_level(values, count, at)
            while end < count and not is_level(values, count, end):
                end += 1
        own = Stretch(at, nearest(at, first, end) if end - first >= 2 else Stencil(at, 2), nearest(at, 0, count))
        if own.density.count < ORDER or CLIFF < (
            24 * fabs(work.logs.terms[4][own.density.first]) + 120 * fabs(work.logs.terms[5][own.density.first])
        ):
            own.density = Stencil(at, 2)
        start = Place(0, values[at])
        if (at > 0 and rises[at - 1] * rises[at] < 0) or (at + 2 < count and rises[at] * rises[at + 1] < 0):
            turn = turning_point(&work.values, own)
            if 0 < turn.x < 1:
                cell, start = add_parts(work, own, start, turn, cell), turn
        cell = add_parts(work, own, start, Place(1, values[at + 1]), cell)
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
