# Part of planner.pyx: how many points lattices get. Every size is a power of two.

cdef enum:
    BASE = 1024  # the usual first size
    MOST = 1 << 20
    FAR = 4 * BASE  # the most that small tails alone may ask for
    EXACT = 1 << 14  # claims with a step get a lattice with that step, if it needs no more than this
    BUDGET = 1 << 23  # what all lattices together may grow to in one round
    FEW_POINTS = 1 << 13  # up to this, lattices of one size cost less than shorter ones of several sizes
    MANY_CLAIMS = 8  # from this mean count on, a total is mostly smooth; any that is not will be refined
    MANY_JOBS = 12  # shorter first lattices pay only for this many, as each further round has a fixed cost
    LONG_SERIES = 8  # or for this many of one total, each of which is read over a short stretch of it
    MANY_SHORT_JOBS = 128  # the shortest pay only for more than this many
    STEPS_ON_FLANK = 64  # between the middle of a total and the lower end of its range

BASE_SIZE, MAX_SIZE, EXACT_SIZE = BASE, MOST, EXACT


cpdef inline double refinement(double excess) noexcept nogil:
    """The factor by which to refine a lattice whose error is `excess` times too large."""
    return 4 if excess > 100 else 2 if excess > 1 else 1


cdef inline int64_t size_for(int64_t size, double wanted, int64_t limit) noexcept nogil:
    while size < wanted and size < limit:
        size *= 2
    return size


cdef void grow(int64_t* sizes, const double* wanted, Py_ssize_t count) noexcept nogil:
    """Raise the sizes towards those wanted, with the largest held back to keep within the budget."""
    cdef Py_ssize_t j, growing = 0
    cdef int64_t size, largest = 0, limit = MOST, total
    for j in range(count):
        size = size_for(sizes[j], wanted[j], MOST)
        if size > sizes[j]:
            growing, largest = growing + 1, max(largest, size)
    while limit > 4 * BASE:
        total = 0
        for j in range(count):
            size = size_for(sizes[j], wanted[j], MOST)
            total += min(size, limit) if size > sizes[j] else 0
        if total <= BUDGET:
            break
        limit //= 2
    for j in range(count):
        size = size_for(sizes[j], wanted[j], limit)
        sizes[j] = largest if size > sizes[j] and growing * largest <= FEW_POINTS else size


def affordable(const int64_t[::1] sizes, const double[::1] wanted):
    """New sizes, from these up towards those wanted."""
    found = np.array(sizes)
    cdef int64_t[::1] larger = found
    grow(&larger[0], &wanted[0], sizes.shape[0])
    return found
