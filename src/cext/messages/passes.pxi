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
    # A few threads already use all the bandwidth to memory, and a smaller array than this stays in the cache.
    PARTS = 4
    LARGE_ARRAY = 1 << 18

cdef struct ArrayPass:
    int kind, parts
    double* cells
    const double* other
    Py_ssize_t size
    double divisor
    double[PARTS] sums
    Nest* nest
    Operand* operand


cdef void run_part(ArrayPass* job, int part) noexcept nogil:
    cdef Py_ssize_t j, first = job.size // job.parts * part
    cdef Py_ssize_t size = job.size // job.parts if part + 1 < job.parts else job.size - first
    cdef double* cells = job.cells + first
    if job.kind == CLEAR:
        memset(cells, 0, size * sizeof(double))
    elif job.kind == ADD_UP:
        job.sums[part] = sum_cells(cells, size)
    elif job.kind == SCALE_DOWN:
        divide_cells(cells, job.divisor, size)
    elif job.kind == PACK or job.kind == UNPACK:
        transfer_part(job.nest, job.operand, part, job.parts, job.kind == UNPACK)
    else:
        # Where the message is zero its sender is too, so any reply would do.
        for j in range(size):
            cells[j] = job.other[first + j] / (cells[j] if cells[j] > DBL_MIN else DBL_MIN)
