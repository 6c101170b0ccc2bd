# Part of sum_product.pyx: passes over one whole array, in parts that may run at once.
#
# The parts depend on the array's size alone, so that sums do not depend on the number of threads.

cdef enum:
    CLEAR
    ADD_UP
    SCALE_DOWN  # by `divisor`
    TURN_BACK  # a message into the reply to it, given the belief in `other`
    PACK  # an `operand` of the `nest`
    UNPACK

cdef enum:
    PARTS = 4
    LARGE_ARRAY = 1 << 18

cdef struct Chore:
    int kind, parts
    double* cells
    const double* other
    Py_ssize_t size
    double divisor
    double[PARTS] sums
    Nest* nest
    Operand* operand


cdef void run_part(Chore* chore, int part) noexcept nogil:
    cdef Py_ssize_t j, first = chore.size // chore.parts * part
    cdef Py_ssize_t size = chore.size // chore.parts if part + 1 < chore.parts else chore.size - first
    cdef double* cells = chore.cells + first
    if chore.kind == CLEAR:
        memset(cells, 0, size * sizeof(double))
    elif chore.kind == ADD_UP:
        chore.sums[part] = sum_cells(cells, size)
    elif chore.kind == SCALE_DOWN:
        divide_cells(cells, chore.divisor, size)
    elif chore.kind == PACK or chore.kind == UNPACK:
        transfer_part(chore.nest, chore.operand, part, chore.parts, chore.kind == UNPACK)
    else:
        # Where the message is zero its sender is too, so any reply would do.
        for j in range(size):
            cells[j] = chore.other[first + j] / (cells[j] if cells[j] > DBL_MIN else DBL_MIN)
