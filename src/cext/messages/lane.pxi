# Part of sum_product.pyx: running one lane of a loop nest.

cdef enum:
    # Products start at 2**HEADROOM, so that they can fall to 1e-180 and still keep the whole range of a double.
    HEADROOM = 600
    WORK_BETWEEN_CHECKS = 1 << 26

cdef double BOOST = ldexp(1, HEADROOM), UNBOOST = ldexp(1, -HEADROOM)
cdef double HIGH = ldexp(1, HEADROOM // 2), LOW = ldexp(1, -HEADROOM // 2)


class Cancelled(Exception):
    """Ends a lane because another has failed. It never leaves the kernel."""


cdef struct Lane:
    Cursor* cursors
    Py_ssize_t* strides  # For each axis, a row with every operand's stride.
    double** origins
    int* offsets  # A block of them for each operand, when blocks are runs of entries.
    bint wide  # Whether each cell carries an exponent of its own.
    bint empty
    long long exponent  # The true outputs are the stored ones times 2**exponent.
    double unchecked_work
    bint* cancelled


cdef inline double cell_at(const Cursor* cursor, Py_ssize_t j) noexcept nogil:
    return cursor.at[0 if cursor.layout == CONSTANT else j if cursor.layout == CONTIGUOUS else cursor.offsets[j]]


cdef inline double moderate(double value, long long* exponent) noexcept nogil:
    if value < LOW:
        exponent[0] -= HEADROOM
        return value * BOOST
    if value > HIGH:
        exponent[0] += HEADROOM
        return value * UNBOOST
    return value


cdef inline double shifted(double value, long long exponent) noexcept nogil:
    return ldexp(value, <int>max(-4000, min(exponent, 4000)))


cdef void multiply_wide_block(Nest* nest, Lane* lane, Py_ssize_t n) noexcept nogil:
    """As `multiply_block`, but no product can underflow or overflow. The outputs follow the largest one so far."""
    cdef double cells[BLOCK]
    cdef long long exponents[BLOCK]
    cdef long long top = 0
    cdef bint found = False
    cdef Py_ssize_t j
    cdef int i, extra
    cdef double factor
    for j in range(n):
        cells[j], exponents[j] = 1, 0
    for i in range(nest.inputs):
        for j in range(n):
            factor = moderate(cell_at(&lane.cursors[i], j), &exponents[j])
            cells[j] = moderate(cells[j] * factor, &exponents[j])
    for j in range(n):
        if cells[j] != 0:
            extra = 0
            cells[j] = frexp(cells[j], &extra)
            exponents[j] += extra
            top, found = max(top, exponents[j]) if found else exponents[j], True
    if not found:
        return
    if lane.empty or top - lane.exponent > HEADROOM + 200:
        for i in range(nest.inputs, nest.inputs if lane.empty else nest.count):
            for j in range(nest.operands[i].size):
                nest.operands[i].cells[j] = shifted(nest.operands[i].cells[j], lane.exponent - top + 100)
        lane.exponent, lane.empty = top - 100, False
    for j in range(n):
        cells[j] = shifted(cells[j], exponents[j] - lane.exponent)
    cdef Cursor product = Cursor(&cells[0], NULL, CONTIGUOUS)
    multiply_block(1, &product, 1, lane.cursors + nest.inputs, nest.count - nest.inputs, n)


cdef inline int multiply(Nest* nest, Lane* lane, Py_ssize_t n) except -1 nogil:
    if lane.wide:
        multiply_wide_block(nest, lane, n)
    else:
        multiply_block(BOOST, lane.cursors, nest.inputs, lane.cursors + nest.inputs, nest.count - nest.inputs, n)
    lane.unchecked_work += (n + 16) * nest.count
    if lane.unchecked_work > WORK_BETWEEN_CHECKS:
        lane.unchecked_work = 0
        check_interrupt(lane.cancelled)
    return 0


cdef int check_interrupt(bint* cancelled) except -1 with gil:
    # Only the main thread sees signals. It tells the others through `cancelled`.
    if cancelled[0]:
        raise Cancelled
    return PyErr_CheckSignals()


cdef inline void advance(Nest* nest, Lane* lane, int axis, Py_ssize_t steps) noexcept nogil:
    cdef const Py_ssize_t* strides = lane.strides + axis * nest.count
    cdef int i
    for i in range(nest.count):
        lane.cursors[i].at += steps * strides[i]


cdef int run_axes(Nest* nest, Lane* lane, int axis, Py_ssize_t n) except -1 nogil:
    """Loop over the outer axes from `axis` on, and leave the cursors where they were."""
    cdef Py_ssize_t j, start = 0
    if axis < nest.inner:
        for j in range(nest.sizes[axis]):
            if axis + 1 == nest.inner and n <= BLOCK:
                multiply(nest, lane, n)
            else:
                run_axes(nest, lane, axis + 1, n)
            advance(nest, lane, axis, 1)
        advance(nest, lane, axis, -nest.sizes[axis])
        return 0
    while n - start > BLOCK:
        multiply(nest, lane, BLOCK)
        advance(nest, lane, nest.inner, BLOCK)
        start += BLOCK
    multiply(nest, lane, n - start)
    if start:
        advance(nest, lane, nest.inner, -start)
    return 0


cdef void aim_at_entries(Nest* nest, Lane* lane, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
    """Point each cursor at the cells that a run of sparse entries names."""
    cdef Cursor* cursor
    cdef int* offsets
    cdef const int* key
    cdef int i, a, stride
    cdef Py_ssize_t j
    lane.cursors[0] = Cursor(nest.sparse.cells + first, NULL, CONTIGUOUS)
    for i in range(1, nest.count):
        cursor, offsets = &lane.cursors[i], lane.offsets + i * BLOCK
        cursor[0] = Cursor(lane.origins[i], NULL, CONSTANT)
        for a in range(nest.keyed):
            stride, key = <int>lane.strides[a * nest.count + i], nest.keys[a] + first
            if stride == 0:
                continue
            if cursor.offsets:
                for j in range(n):
                    offsets[j] = cursor.offsets[j] + stride * key[j]
            elif stride > 1:
                for j in range(n):
                    offsets[j] = stride * key[j]
            cursor.offsets = <const int*>offsets if cursor.offsets or stride > 1 else key
            cursor.layout = SCATTERED


cdef int run_entries(Nest* nest, Lane* lane, Py_ssize_t first, Py_ssize_t last) except -1 nogil:
    """Run these sparse entries or, if the lanes divide a variable, all entries in these cells of it."""
    cdef const int* cells = nest.keys[nest.divided] if nest.divided >= 0 else NULL
    cdef Py_ssize_t entry, steps, previous = -1
    cdef int a
    for entry in range(0 if cells else first, nest.units if cells else last):
        if cells and not first <= cells[entry] < last:
            continue
        lane.cursors[0].at = nest.sparse.cells + entry
        for a in range(nest.keyed):
            steps = nest.keys[a][entry] - (nest.keys[a][previous] if previous >= 0 else 0)
            if steps:
                advance(nest, lane, a, steps)
        run_axes(nest, lane, nest.keyed, nest.length)
        previous = entry
    return 0


cdef int run_units(Nest* nest, Lane* lane, int number) except -1 nogil:
    cdef Py_ssize_t unit, n, parts = nest.units if nest.divided < 0 else nest.sizes[nest.divided]
    cdef Py_ssize_t first = parts * number // nest.lanes, last = parts * (number + 1) // nest.lanes
    if nest.entry_blocks:
        for unit in range(first, last):
            n = min(<Py_ssize_t>BLOCK, nest.sparse.size - unit * BLOCK)
            aim_at_entries(nest, lane, unit * BLOCK, n)
            run_axes(nest, lane, nest.keyed, n)
    elif nest.sparse:
        run_entries(nest, lane, first, last)
    elif nest.inner:
        advance(nest, lane, 0, first)
        for unit in range(first, last):
            run_axes(nest, lane, 1, nest.length)
            advance(nest, lane, 0, 1)
    else:
        run_axes(nest, lane, 0, nest.length)
    return 0


cdef void aim_lane(Nest* nest, Lane* lane, int number) noexcept nogil:
    """Fill in the cursors and the strides. The row of strides after the outer axes' moves along a block."""
    cdef Operand* operand
    cdef Py_ssize_t stride
    cdef int i, a
    for i in range(nest.count):
        operand = &nest.operands[i]
        lane.origins[i] = operand.spares + (number - 1) * operand.size if number and operand.spares else operand.cells
        lane.cursors[i] = Cursor(lane.origins[i], operand.offsets, CONTIGUOUS if operand.packed else operand.layout)
        lane.strides[nest.inner * nest.count + i] = 1 if operand.packed else operand.block_stride
        stride = nest.length
        for a in range(nest.inner - 1, -1, -1):
            if operand.packed and operand.strides[a]:
                lane.strides[a * nest.count + i] = stride
                stride *= nest.sizes[a]
            else:
                lane.strides[a * nest.count + i] = operand.strides[a]


cdef int run_lane(Nest* nest, Lane* lane, int number) except -1 nogil:
    cdef size_t each = sizeof(Cursor) + sizeof(double*) + (nest.inner + 1) * sizeof(Py_ssize_t)
    # The padding keeps two threads' cursors off one cache line.
    lane.cursors = <Cursor*>malloc(nest.count * (each + nest.entry_blocks * BLOCK * sizeof(int)) + 128)
    if not lane.cursors:
        with gil:
            raise MemoryError
    lane.origins = <double**>(lane.cursors + nest.count)
    lane.strides = <Py_ssize_t*>(lane.origins + nest.count)
    lane.offsets = <int*>(lane.strides + (nest.inner + 1) * nest.count)
    lane.exponent, lane.empty = -HEADROOM, True
    aim_lane(nest, lane, number)
    try:
        run_units(nest, lane, number)
    finally:
        free(lane.cursors)
    return 0
