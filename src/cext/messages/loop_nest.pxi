# Part of sum_product.pyx: how one product of arrays is laid out as nested loops.
#
# From the outside in, the loops run over units, outer axes and blocks. A unit is an entry of the sparse input, a block
# of its entries, or an index of the first axis. Every choice depends on sizes alone, never on the number of threads.

cdef enum:
    MAX_AXES = 64  # Axes of size 1 are dropped, so no nest that could finish has more.
    MAX_TASKS = 8  # Each may need a copy of the outputs, so more would cost more than they share.
    TASK_WORK = 1 << 19  # Multiplications that repay handing a task to a thread.
    STAGING_CELLS = 1 << 23  # The most working memory that a nest takes; _propagation/cost.py counts on it.


cdef struct Slot:
    double* cells
    Py_ssize_t size
    const int* scope
    int rank
    const int* index  # Only for a sparse table: `rank` rows of `size` cell numbers.


cdef struct Operand:
    Slot* slot
    double* cells  # The slot's own, or `packed`.
    Py_ssize_t size
    double* packed  # A copy in which each block is contiguous.
    double* spares  # A further copy of an output for each task but the first.
    int layout
    int* offsets
    Py_ssize_t block_stride
    Py_ssize_t strides[MAX_AXES]


cdef struct Nest:
    Operand* operands  # Inputs, then outputs.
    int inputs
    int count
    Slot* sparse
    # Axes below `keyed` are the sparse input's, those from `inner` on make up a block, and the others are outer.
    int keyed
    int inner
    int axes
    Py_ssize_t sizes[MAX_AXES]
    const int* keys[MAX_AXES]
    bint entry_blocks
    Py_ssize_t length  # Cells on the inner axes.
    Py_ssize_t units
    double work
    double staging  # Cells of working memory still allowed.
    int tasks
    int divided  # The axis that the tasks divide, or -1 if they divide the sparse entries.


cdef bint find_axes(Nest* nest, const int* sizes, int* axis_of) noexcept nogil:
    """Give each variable an axis, and each operand its strides. `axis_of` is all -1, before and after."""
    cdef int variables[MAX_AXES]
    cdef int i, k, variable
    cdef Py_ssize_t stride
    cdef Slot* slot
    cdef bint fits = True
    nest.axes = nest.keyed = 0
    for i in range(nest.count):
        slot = nest.operands[i].slot
        for k in range(slot.rank):
            variable = slot.scope[k]
            if sizes[variable] == 1 or axis_of[variable] >= 0:
                continue
            if nest.axes == MAX_AXES:
                fits = False
                continue
            if slot.index:
                nest.keys[nest.axes] = slot.index + k * slot.size
                nest.keyed += 1
            axis_of[variable] = nest.axes
            variables[nest.axes] = variable
            nest.sizes[nest.axes] = sizes[variable]
            nest.axes += 1
    for i in range(nest.count if fits else 0):
        slot = nest.operands[i].slot
        memset(nest.operands[i].strides, 0, nest.axes * sizeof(Py_ssize_t))
        stride = 1
        for k in range(-1 if slot.index else slot.rank - 1, -1, -1):
            variable = slot.scope[k]
            if sizes[variable] > 1:
                nest.operands[i].strides[axis_of[variable]] += stride
                stride *= sizes[variable]
    for k in range(nest.axes):
        axis_of[variables[k]] = -1
    return fits


cdef void swap_axes(Nest* nest, int a, int b) noexcept nogil:
    cdef Py_ssize_t* strides
    cdef int i
    nest.sizes[a], nest.sizes[b] = nest.sizes[b], nest.sizes[a]
    for i in range(nest.count):
        strides = nest.operands[i].strides
        strides[a], strides[b] = strides[b], strides[a]


cdef void order_axes(Nest* nest) noexcept nogil:
    """Put the axes with the shortest strides innermost."""
    cdef Py_ssize_t reach[MAX_AXES]
    cdef int a, b, i, farthest
    for a in range(nest.keyed, nest.axes):
        reach[a] = 0
        for i in range(nest.count):
            reach[a] += nest.operands[i].strides[a]
    for a in range(nest.keyed, nest.axes - 1):
        farthest = a
        for b in range(a + 1, nest.axes):
            if reach[b] > reach[farthest]:
                farthest = b
        if farthest != a:
            swap_axes(nest, a, farthest)
            reach[farthest] = reach[a]


cdef void choose_block(Nest* nest) noexcept nogil:
    """A block is part of one long axis, or the whole of several short ones, or a run of sparse entries."""
    cdef double free_cells = 1
    cdef int a
    for a in range(nest.keyed, nest.axes):
        free_cells *= nest.sizes[a]
    nest.work = free_cells * (nest.sparse.size if nest.sparse else 1)
    nest.entry_blocks = nest.sparse != NULL and free_cells < 8
    nest.inner, nest.length = nest.axes, 1
    if nest.entry_blocks:
        return
    while nest.inner > nest.keyed:
        a = nest.inner - 1
        if nest.length > 1 and nest.length * nest.sizes[a] > BLOCK:
            if nest.length < 8:
                swap_axes(nest, a, nest.axes - 1)
                nest.inner, nest.length = nest.axes - 1, nest.sizes[nest.axes - 1]
            return
        nest.inner, nest.length = a, nest.length * nest.sizes[a]
        if nest.length >= (16 if a == nest.axes - 1 else 128) or nest.length * nest.length > 4 * nest.work:
            return


cdef void find_layout(Nest* nest, Operand* operand) noexcept nogil:
    cdef Py_ssize_t filled = 1, j, stride
    cdef bint constant = True, contiguous = True
    cdef int a
    for a in range(nest.axes - 1, nest.inner - 1, -1):
        constant &= operand.strides[a] == 0
        contiguous &= operand.strides[a] == filled
        filled *= nest.sizes[a]
    operand.layout = CONSTANT if constant else CONTIGUOUS if contiguous else SCATTERED
    operand.block_stride = 0 if constant else operand.strides[nest.axes - 1]
    if operand.layout != SCATTERED:
        return
    operand.offsets[0] = 0
    filled = 1
    for a in range(nest.axes - 1, nest.inner - 1, -1):
        stride = operand.strides[a]
        for j in range(filled, min(filled * nest.sizes[a], <Py_ssize_t>BLOCK)):
            operand.offsets[j] = <int>(operand.offsets[j - filled] + stride)
        filled *= nest.sizes[a]


cdef double* stage(Nest* nest, double cells) noexcept nogil:
    """Zeroed working memory, or NULL if the allowance is spent."""
    if cells > nest.staging:
        return NULL
    nest.staging -= cells
    return <double*>calloc(<size_t>cells, sizeof(double))


cdef double* transfer(Nest* nest, Operand* operand, int axis, double* own, double* packed, bint back) noexcept nogil:
    """Copy an operand's own cells to its packed ones, or add them back. Returns the end of the packed cells."""
    cdef Py_ssize_t j, offset
    if axis < nest.inner:
        for j in range(nest.sizes[axis] if operand.strides[axis] else 1):
            packed = transfer(nest, operand, axis + 1, own + j * operand.strides[axis], packed, back)
        return packed
    for j in range(nest.length):
        offset = operand.offsets[j] if nest.length <= BLOCK else j * operand.block_stride
        if back:
            own[offset] += packed[j]
        else:
            packed[j] = own[offset]
    return packed + nest.length


cdef void transfer_part(Nest* nest, Operand* operand, int part, int parts, bint back) noexcept nogil:
    """`transfer` for a part of the operand's first axis."""
    cdef Py_ssize_t j, size
    cdef int axis = 0
    while axis < nest.inner and not operand.strides[axis]:
        axis += 1
    if axis == nest.inner:
        if part == 0:
            transfer(nest, operand, axis, operand.slot.cells, operand.packed, back)
        return
    size = nest.sizes[axis]
    for j in range(size * part // parts, size * (part + 1) // parts):
        transfer(
            nest, operand, axis + 1, operand.slot.cells + j * operand.strides[axis],
            operand.packed + j * (operand.size // size), back,
        )


cdef void pack(Nest* nest, Operand* operand) noexcept nogil:
    """Make room to rearrange a scattered operand once, if the loops would pass over it many times."""
    cdef double cells = nest.length
    cdef int a
    for a in range(nest.inner):
        if operand.strides[a]:
            cells *= nest.sizes[a]
    if 4 * cells > nest.work or nest.work < 1024:
        return
    operand.packed = stage(nest, cells)
    if operand.packed:
        operand.cells, operand.size = operand.packed, <Py_ssize_t>cells


cdef double shared_cells(Nest* nest, int axis) noexcept nogil:
    """Cells of the outputs that tasks would write to at once, if they divided this axis (or -1: the entries)."""
    cdef double cells = 0
    cdef int i
    for i in range(nest.inputs, nest.count):
        if axis < 0 or nest.operands[i].strides[axis] == 0:
            cells += nest.operands[i].size
    return cells


cdef void choose_first_axis(Nest* nest) noexcept nogil:
    """Tasks divide the first axis, so it should be long and leave little to be shared."""
    cdef double waste, least = INFINITY
    cdef int a, best = 0
    for a in range(nest.inner):
        waste = 16 * shared_cells(nest, a) + nest.work / min(nest.sizes[a], <Py_ssize_t>MAX_TASKS) / 4
        if waste < least:
            best, least = a, waste
    for a in range(best, 0, -1):
        swap_axes(nest, a, a - 1)


cdef int tasks_along(Nest* nest, int axis) noexcept nogil:
    """How many tasks are worth their copies of the shared outputs."""
    cdef Py_ssize_t parts = nest.units if axis < 0 else nest.sizes[axis]
    cdef double shared = shared_cells(nest, axis)
    cdef int tasks = MAX_TASKS
    while tasks > 1 and (
        tasks > parts or tasks * max(<double>TASK_WORK, 32 * shared) > nest.work or tasks * shared > nest.staging
    ):
        tasks //= 2
    return tasks


cdef void choose_tasks(Nest* nest) noexcept nogil:
    """Tasks are sets of units that may run at once. Each adds to its own copy of a shared output."""
    cdef int i, axis = -1 if nest.sparse else 0
    cdef Operand* operand
    # Outputs too large to copy are not shared by tasks that divide a variable which they hold.
    for i in range(0 if nest.entry_blocks else nest.keyed):
        if tasks_along(nest, i) > tasks_along(nest, axis):
            axis = i
    cdef int tasks = tasks_along(nest, axis)
    for i in range(nest.inputs, nest.count if tasks > 1 else 0):
        operand = &nest.operands[i]
        if axis < 0 or operand.strides[axis] == 0:
            operand.spares = stage(nest, (tasks - 1.0) * operand.size)
            if not operand.spares:
                return
    nest.tasks, nest.divided = tasks, axis


cdef void open_nest(Nest* nest, bint one_task) noexcept nogil:
    """Plan the loops over the axes that `find_axes` gave."""
    cdef Operand* operand
    cdef int i
    order_axes(nest)
    choose_block(nest)
    cdef bint divide = not one_task and nest.work >= 2 * TASK_WORK
    if divide and not nest.sparse:
        choose_first_axis(nest)
    if nest.sparse:
        nest.units = (nest.sparse.size + BLOCK - 1) // BLOCK if nest.entry_blocks else nest.sparse.size
    else:
        nest.units = nest.sizes[0] if nest.inner else 1
    nest.staging = min(nest.work, <double>STAGING_CELLS)
    for i in range(nest.count):
        operand = &nest.operands[i]
        operand.cells, operand.size = operand.slot.cells, operand.slot.size
        operand.packed = operand.spares = NULL
        find_layout(nest, operand)
        if operand.layout == SCATTERED:
            pack(nest, operand)
    nest.tasks, nest.divided = 1, -1
    if divide and nest.units > 1:
        choose_tasks(nest)


cdef void gather_tasks(Nest* nest, Operand* output) noexcept nogil:
    """Add up the tasks' copies of an output, always in their order."""
    cdef Py_ssize_t j
    cdef int task
    for task in range(nest.tasks - 1 if output.spares else 0):
        for j in range(output.size):
            output.cells[j] += output.spares[task * output.size + j]


cdef void close_nest(Nest* nest) noexcept nogil:
    cdef int i
    for i in range(nest.count):
        free(nest.operands[i].spares)
        free(nest.operands[i].packed)
