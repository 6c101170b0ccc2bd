# Part of sum_product.pyx: running one task of a loop nest.

cdef enum:
    # Products start at 2**HEADROOM, so that they can fall to 1e-180 and still keep the whole range of a double.
    HEADROOM = 600
    # Multiplications between two looks for Ctrl-C: a few hundredths of a second.
    WORK_BETWEEN_CHECKS = 1 << 26

cdef double BOOST = ldexp(1, HEADROOM), UNBOOST = ldexp(1, -HEADROOM)
cdef double HIGH = ldexp(1, HEADROOM // 2), LOW = ldexp(1, -HEADROOM // 2)


class Cancelled(Exception):
    """Ends a task because another has failed. It never leaves the kernel."""


cdef struct Task:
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


cdef void multiply_wide_block(Nest* nest, Task* task, Py_ssize_t n) noexcept nogil:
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
            factor = moderate(cell_at(&task.cursors[i], j), &exponents[j])
            cells[j] = moderate(cells[j] * factor, &exponents[j])
    for j in range(n):
        if cells[j] != 0:
            extra = 0
            cells[j] = frexp(cells[j], &extra)
            exponents[j] += extra
            top, found = max(top, exponents[j]) if found else exponents[j], True
    if not found:
        return
    if task.empty or top - task.exponent > HEADROOM + 200:
        for i in range(nest.inputs, nest.inputs if task.empty else nest.count):
            for j in range(nest.operands[i].size):
                nest.operands[i].cells[j] = shifted(nest.operands[i].cells[j], task.exponent - top + 100)
        task.exponent, task.empty = top - 100, False
    for j in range(n):
        cells[j] = shifted(cells[j], exponents[j] - task.exponent)
    cdef Cursor product = Cursor(&cells[0], NULL, CONTIGUOUS)
    multiply_block(1, &product, 1, task.cursors + nest.inputs, nest.count - nest.inputs, n)


cdef inline int multiply(Nest* nest, Task* task, Py_ssize_t n) except -1 nogil:
    if task.wide:
        multiply_wide_block(nest, task, n)
    else:
        multiply_block(BOOST, task.cursors, nest.inputs, task.cursors + nest.inputs, nest.count - nest.inputs, n)
    task.unchecked_work += (n + 16) * nest.count
    if task.unchecked_work > WORK_BETWEEN_CHECKS:
        task.unchecked_work = 0
        check_interrupt(task.cancelled)
    return 0


cdef int check_interrupt(bint* cancelled) except -1 with gil:
    # Only the main thread sees signals. It tells the others through `cancelled`.
    if cancelled[0]:
        raise Cancelled
    return PyErr_CheckSignals()


cdef inline void advance(Nest* nest, Task* task, int axis, Py_ssize_t steps) noexcept nogil:
    cdef const Py_ssize_t* strides = task.strides + axis * nest.count
    cdef int i
    for i in range(nest.count):
        task.cursors[i].at += steps * strides[i]


cdef int run_axes(Nest* nest, Task* task, int axis, Py_ssize_t n) except -1 nogil:
    """Loop over the outer axes from `axis` on, and leave the cursors where they were."""
    cdef Py_ssize_t j, start = 0
    if axis < nest.inner:
        for j in range(nest.sizes[axis]):
            if axis + 1 == nest.inner and n <= BLOCK:
                multiply(nest, task, n)
            else:
                run_axes(nest, task, axis + 1, n)
            advance(nest, task, axis, 1)
        advance(nest, task, axis, -nest.sizes[axis])
        return 0
    while n - start > BLOCK:
        multiply(nest, task, BLOCK)
        advance(nest, task, nest.inner, BLOCK)
        start += BLOCK
    multiply(nest, task, n - start)
    if start:
        advance(nest, task, nest.inner, -start)
    return 0


cdef void aim_at_entries(Nest* nest, Task* task, Py_ssize_t first, Py_ssize_t n) noexcept nogil:
    """Point each cursor at the cells that a run of sparse entries names."""
    cdef Cursor* cursor
    cdef int* offsets
    cdef const int* key
    cdef int i, a, stride
    cdef Py_ssize_t j
    task.cursors[0] = Cursor(nest.sparse.cells + first, NULL, CONTIGUOUS)
    for i in range(1, nest.count):
        cursor, offsets = &task.cursors[i], task.offsets + i * BLOCK
        cursor[0] = Cursor(task.origins[i], NULL, CONSTANT)
        for a in range(nest.keyed):
            stride, key = <int>task.strides[a * nest.count + i], nest.keys[a] + first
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


cdef int run_entries(Nest* nest, Task* task, Py_ssize_t first, Py_ssize_t last) except -1 nogil:
    """Run these sparse entries or, if the tasks divide a variable, all entries in these cells of it."""
    cdef const int* cells = nest.keys[nest.divided] if nest.divided >= 0 else NULL
    cdef Py_ssize_t entry, steps, previous = -1
    cdef int a
    for entry in range(0 if cells else first, nest.units if cells else last):
        if cells and not first <= cells[entry] < last:
            continue
        task.cursors[0].at = nest.sparse.cells + entry
        for a in range(nest.keyed):
            steps = nest.keys[a][entry] - (nest.keys[a][previous] if previous >= 0 else 0)
            if steps:
                advance(nest, task, a, steps)
        run_axes(nest, task, nest.keyed, nest.length)
        previous = entry
    return 0


cdef int run_units(Nest* nest, Task* task, int number) except -1 nogil:
    cdef Py_ssize_t unit, n, parts = nest.units if nest.divided < 0 else nest.sizes[nest.divided]
    cdef Py_ssize_t first = parts * number // nest.tasks, last = parts * (number + 1) // nest.tasks
    if nest.entry_blocks:
        for unit in range(first, last):
            n = min(<Py_ssize_t>BLOCK, nest.sparse.size - unit * BLOCK)
            aim_at_entries(nest, task, unit * BLOCK, n)
            run_axes(nest, task, nest.keyed, n)
    elif nest.sparse:
        run_entries(nest, task, first, last)
    elif nest.inner:
        advance(nest, task, 0, first)
        for unit in range(first, last):
            run_axes(nest, task, 1, nest.length)
            advance(nest, task, 0, 1)
    else:
        run_axes(nest, task, 0, nest.length)
    return 0


cdef void aim_task(Nest* nest, Task* task, int number) noexcept nogil:
    """Fill in the cursors and the strides. The row of strides after the outer axes' moves along a block."""
    cdef Operand* operand
    cdef Py_ssize_t stride
    cdef int i, a
    for i in range(nest.count):
        operand = &nest.operands[i]
        task.origins[i] = operand.spares + (number - 1) * operand.size if number and operand.spares else operand.cells
        task.cursors[i] = Cursor(task.origins[i], operand.offsets, CONTIGUOUS if operand.packed else operand.layout)
        task.strides[nest.inner * nest.count + i] = 1 if operand.packed else operand.block_stride
        stride = nest.length
        for a in range(nest.inner - 1, -1, -1):
            if operand.packed and operand.strides[a]:
                task.strides[a * nest.count + i] = stride
                stride *= nest.sizes[a]
            else:
                task.strides[a * nest.count + i] = operand.strides[a]


cdef int run_task(Nest* nest, Task* task, int number) except -1 nogil:
    cdef size_t each = sizeof(Cursor) + sizeof(double*) + (nest.inner + 1) * sizeof(Py_ssize_t)
    # The padding keeps two threads' cursors off one cache line.
    task.cursors = <Cursor*>malloc(nest.count * (each + nest.entry_blocks * BLOCK * sizeof(int)) + 128)
    if not task.cursors:
        with gil:
            raise MemoryError
    task.origins = <double**>(task.cursors + nest.count)
    task.strides = <Py_ssize_t*>(task.origins + nest.count)
    task.offsets = <int*>(task.strides + (nest.inner + 1) * nest.count)
    task.exponent, task.empty = -HEADROOM, True
    aim_task(nest, task, number)
    try:
        run_units(nest, task, number)
    finally:
        free(task.cursors)
    return 0
