"""Add up weights between bounds: those of points, or exactly those along lines.

Cell c holds the values above bounds[c - 1] and up to bounds[c], so there is one more cell than there are bounds.
"""

from libc.math cimport INFINITY, NAN, exp, isnan
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

cdef extern from "walk.h" nogil:
    enum: LANES, MARGIN, COPIES
    ctypedef struct Series:
        double* own
        double* second
        double* fourth
    ctypedef struct Tables:
        double* value
        Series smooth, log
        double* spare[3]
    ctypedef struct Sums:
        double mass, square
    ctypedef struct Walk:
        int64_t cell[LANES]
        double held[LANES]
        const double* bounds
        Sums* sums
    int load_row(const double* values, const double* logs, double* value, double* log)
    void take_differences(Py_ssize_t count, Tables* tables)
    void walk_stretches(Walk* walk, const Tables* tables, Py_ssize_t row)
    void put_down(Walk* walk, int lane, double mass)

cdef enum:
    # Points that bisect together.
    BATCH = 64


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


cdef void end_runs(Walk* walk, const Tables* tables, Py_ssize_t row, int side, Py_ssize_t bound_count) noexcept nogil:
    """Where the row to this side has no weight, a line begins or ends half a step that way."""
    cdef Py_ssize_t at = row * LANES
    cdef int lane
    for lane in range(LANES):
        if isnan(tables.value[at + lane + side * LANES]) and not isnan(tables.value[at + lane]):
            if side < 0:
                walk.cell[lane] = cell_of(walk.bounds + 1, bound_count, tables.value[at + lane])
            put_down(walk, lane, walk.held[lane] + exp(tables.log.own[at + lane]) / 2)
            walk.held[lane] = 0


cdef bint load_lines(
    const double[:, :] values, const double[:, :] logs, Py_ssize_t first, Tables* tables
) noexcept nogil:
    """The lines from the `first` on, as many as there are lanes. The result says if any of their points is missing."""
    cdef Py_ssize_t row, lane, found = 0, size = min(<Py_ssize_t>LANES, values.shape[1] - first)
    cdef double own_values[LANES]
    cdef double own_logs[LANES]
    cdef const double* value = own_values
    cdef const double* log = own_logs
    for row in range(values.shape[0]):
        if size == LANES and values.strides[1] == logs.strides[1] == sizeof(double):
            value, log = &values[row, first], &logs[row, first]
        else:
            for lane in range(LANES):
                own_values[lane] = values[row, first + lane] if lane < size else NAN
                own_logs[lane] = logs[row, first + lane] if lane < size else NAN
        found += load_row(value, log, tables.value + row * LANES, tables.log.own + row * LANES)
    return found < size * values.shape[0]


def add_lines(
    const double[:, :] values, const double[:, :] logs, const double[::1] bounds, double[::1] masses,
    double[::1] squares,
):
    """Each column is a line, with finite `values` at even steps and the `logs` of its weight in one step's length.

    A point with a log of -inf has no weight and no value. Beside it, a line ends half a step after its last point.
    """
    cdef Py_ssize_t at, first = 0, rows = values.shape[0], cells = bounds.shape[0] + 1
    cdef Py_ssize_t table_count = sizeof(Tables) // sizeof(double*), table_size = (rows + MARGIN) * LANES
    cdef bint has_gaps
    cdef Tables tables
    cdef void* memory = calloc(sizeof(Walk) + (table_count * table_size + MARGIN * LANES) * sizeof(double) + 128, 1)
    cdef Sums* sums = <Sums*>calloc(cells * COPIES, sizeof(Sums))
    cdef double* padded = <double*>calloc(cells + 1, sizeof(double))
    # Both start on a cache line.
    cdef Walk* walk = <Walk*>((<size_t>memory + 63) // 64 * 64)
    cdef double* entries = <double*>((<size_t>(walk + 1) + 63) // 64 * 64)
    try:
        if memory == NULL or sums == NULL or padded == NULL:
            raise MemoryError()
        with nogil:
            walk.bounds, walk.sums = padded, sums
            padded[0], padded[cells] = -INFINITY, INFINITY
            for at in range(cells - 1):
                padded[at + 1] = bounds[at]
            for at in range(table_count * table_size + MARGIN * LANES):
                entries[at] = NAN
            for at in range(table_count):
                (<double**>&tables)[at] = entries + MARGIN * LANES + at * table_size
            while first < values.shape[1]:
                has_gaps = load_lines(values, logs, first, &tables)
                take_differences(rows, &tables)
                for at in range(rows):
                    if has_gaps or at == 0:
                        end_runs(walk, &tables, at, -1, cells - 1)
                    if has_gaps or at == rows - 1:
                        end_runs(walk, &tables, at, 1, cells - 1)
                    if at < rows - 1:
                        walk_stretches(walk, &tables, at)
                first += LANES
            for at in range(cells * COPIES):
                masses[at // COPIES] += sums[at].mass
                squares[at // COPIES] += sums[at].square
    finally:
        free(memory)
        free(sums)
        free(padded)
