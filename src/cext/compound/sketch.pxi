# A sketch is a few hundred point masses that stand for a claim. A row of its table is a Point.

cdef enum:
    CLIP_LEVELS = 14

cdef struct Point:
    double place, mass
    double below, above  # the mass up to and at the place, and at and above it

cdef struct Sketch:
    const Point* points
    Py_ssize_t last

cdef struct Moments:
    double mean, variance

# A sketch's clipped moments at each level, with a negative variance until they are needed.
cdef struct Clipped:
    Moments[CLIP_LEVELS] known

# The tail probabilities at which moments may be clipped.
cdef double[CLIP_LEVELS] CLIPS = [
    1e-20, 1e-16, 1e-13, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 3.16e-4, 1e-3, 3.16e-3, 1e-2, 3.16e-2
]


cdef inline Sketch view(const double[:, ::1] table) noexcept nogil:
    cdef Sketch sketch
    sketch.points = <const Point*>&table[0, 0]
    sketch.last = table.shape[0] - 1
    return sketch


cdef inline const Point* from_end(Sketch sketch, bint upper, Py_ssize_t rank) noexcept nogil:
    return sketch.points + (sketch.last - rank if upper else rank)


cdef inline double tail_at(Sketch sketch, bint upper, Py_ssize_t rank, double left_out) noexcept nogil:
    """The mass from one end up to a point, without a share of that point's own."""
    cdef const Point* point = from_end(sketch, upper, rank)
    return (point.above if upper else point.below) - left_out * point.mass


cdef Py_ssize_t first_past(Sketch sketch, bint upper, double chance, double left_out) noexcept nogil:
    """The rank from one end of the first point whose tail exceeds `chance`, or of the last point."""
    cdef Py_ssize_t middle, low = 0, high = sketch.last
    while low < high:
        middle = (low + high) // 2
        if tail_at(sketch, upper, middle, left_out) > chance:
            high = middle
        else:
            low = middle + 1
    return low


cdef inline double cut_at(Sketch sketch, bint upper, double chance) noexcept nogil:
    return from_end(sketch, upper, first_past(sketch, upper, chance, 0)).place


cdef double quantile(Sketch sketch, double below, double above) noexcept nogil:
    cdef bint upper = not below < above
    cdef double chance = above if upper else below, start, inner, outer
    cdef Py_ssize_t rank = first_past(sketch, upper, chance, 0.5)
    inner = tail_at(sketch, upper, rank, 0.5)
    if chance != chance:
        return chance
    if rank == 0 or inner <= chance:
        return from_end(sketch, upper, rank).place
    start = from_end(sketch, upper, rank - 1).place
    outer = greater(tail_at(sketch, upper, rank - 1, 0.5), 1e-305)
    return start + (from_end(sketch, upper, rank).place - start) * clip(log(chance / outer) / log(inner / outer), 0, 1)


cdef Moments clip_and_measure(Sketch sketch, double chance) noexcept nogil:
    cdef Py_ssize_t i
    cdef double low = cut_at(sketch, False, chance), high = cut_at(sketch, True, chance)
    cdef double distance, mean = 0, variance = 0
    for i in range(sketch.last + 1):
        mean += clip(sketch.points[i].place, low, high) * sketch.points[i].mass
    for i in range(sketch.last + 1):
        distance = clip(sketch.points[i].place, low, high) - mean
        variance += distance * distance * sketch.points[i].mass
    return Moments(mean, variance)


cdef inline void forget(Clipped* clipped) noexcept nogil:
    cdef int level
    for level in range(CLIP_LEVELS):
        clipped.known[level].variance = -1


cdef inline Moments clipped_moments(Sketch sketch, double chance, Clipped* clipped) noexcept nogil:
    """The moments after each tail of about this chance is moved to where it starts."""
    cdef int level = CLIP_LEVELS - 1
    while level and CLIPS[level - 1] >= chance:
        level -= 1
    if clipped.known[level].variance < 0:
        clipped.known[level] = clip_and_measure(sketch, CLIPS[level])
    return clipped.known[level]
