# Messages on an even lattice, for all lanes at once, and the cubic B-spline that carries mass to and from it.

from libc.math cimport ceil, exp, fabs
from libc.stdlib cimport realloc
from libc.string cimport memset

include "vector.pxi"

cdef extern from "lanes.h" nogil:
    enum:
        LANES
        BLOCK
    void add_block(double* out, const double* taps, Py_ssize_t count, const double* source, Py_ssize_t stride)
    void add_lanes(double* out, const double* source, double factor)

cdef struct Message:
    double* room
    double* values  # [size, LANES] from lattice point `first` on. A block of zeros lies on either side.
    Py_ssize_t first, size, capacity
    bint is_lost  # memory ran out, at some time

# Undoes the B-spline's blur, 1 - s / 6, by four terms of the inverse series; -s is the second difference. A line far
# narrower than a step then adds almost no error, so that a thousand of them can share a coarse lattice.
cdef double[7] SHARPENING = [-1.0 / 216, 12.0 / 216, -75.0 / 216, 344.0 / 216, -75.0 / 216, 12.0 / 216, -1.0 / 216]
# A B-spline is the sum of 13 that are a quarter as wide, with these weights over 64.
cdef double[13] QUARTERS = [1, 4, 10, 20, 31, 40, 44, 40, 31, 20, 10, 4, 1]
# The smoothing kernel is below 1e-11 this many widths from its centre.
cdef double KERNEL_REACH = 8.0


cdef inline double* point_of(const Message* message, Py_ssize_t point) noexcept nogil:
    return message.values + (point - message.first) * LANES


cdef inline void swap(Message* one, Message* other) noexcept nogil:
    one[0], other[0] = other[0], one[0]


cdef void reset(Message* message, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
    """Zeros on this range."""
    cdef double* grown
    size = max(size, 0)
    if size > message.capacity:
        # Room to grow, and to start on a cache line.
        grown = <double*>realloc(message.room, (size + size // 4 + 2 * BLOCK + 1) * LANES * sizeof(double))
        if grown == NULL:
            message.is_lost, size = True, 0
        else:
            message.room, message.capacity = grown, size + size // 4
    message.first, message.size = first if size else 0, size
    if size:
        grown = message.room + (-<size_t>message.room // sizeof(double)) % LANES
        memset(grown, 0, (size + 2 * BLOCK) * LANES * sizeof(double))
        message.values = grown + BLOCK * LANES


cdef inline bint clear_if_faint(double* point, const double* least) noexcept nogil:
    cdef int lane
    for lane in range(LANES):
        if fabs(point[lane]) > least[lane]:
            return False
    memset(point, 0, LANES * sizeof(double))
    return True


cdef void trim(Message* message, const double* least) noexcept nogil:
    while message.size and clear_if_faint(message.values, least):
        message.values, message.first, message.size = message.values + LANES, message.first + 1, message.size - 1
    while message.size and clear_if_faint(message.values + (message.size - 1) * LANES, least):
        message.size -= 1


cdef vectorised add_shifted(Message* out, const Message* taps, const Message* source, int sign) noexcept nogil:
    """out[i] += taps[j] * source[i - sign * j], on out's own range: a convolution, or with sign -1 its adjoint."""
    cdef Py_ssize_t block, at, low, high, shift = out.first - source.first - sign * taps.first
    if not (out.size and source.size):
        return
    for block in range((out.size + BLOCK - 1) // BLOCK):
        # The taps that bring some of the source into this block.
        at = shift + block * BLOCK
        low = max(at - source.size + 1 if sign > 0 else 1 - BLOCK - at, 0)
        high = min(at + BLOCK if sign > 0 else source.size - at, taps.size)
        if low < high:
            add_block(
                out.values + block * BLOCK * LANES, taps.values + low * LANES, high - low,
                source.values + (at - sign * low) * LANES, -sign * LANES,
            )
    memset(out.values + out.size * LANES, 0, BLOCK * LANES * sizeof(double))


cdef void convolve(Message* out, const Message* taps, const Message* source) noexcept nogil:
    reset(out, taps.first + source.first, taps.size + source.size - 1 if taps.size and source.size else 0)
    add_shifted(out, taps, source, 1)


cdef inline void add_points(double* out, const double* source, Py_ssize_t points) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(points * LANES):
        out[k] += source[k]


cdef vectorised combine(Message* out, const Message* one, const Message* other) noexcept nogil:
    """Their sum."""
    cdef const Message* left = one if one.size else other
    cdef const Message* right = other if other.size else one
    cdef Py_ssize_t first = min(left.first, right.first)
    reset(out, first, max(left.first + left.size, right.first + right.size) - first)
    if out.size:
        add_points(point_of(out, left.first), one.values, one.size)
        add_points(point_of(out, right.first), other.values, other.size)


cdef vectorised relate(Message* fine, Message* coarse, bint is_adjoint) noexcept nogil:
    """Add to `coarse` what the fine message's masses would leave on steps four times as long; or the adjoint."""
    cdef Py_ssize_t point, at
    cdef double weight
    for point in range(coarse.first, coarse.first + coarse.size):
        for at in range(max(4 * point - 6, fine.first), min(4 * point + 7, fine.first + fine.size)):
            weight = QUARTERS[at - 4 * point + 6] * (1.0 / 64)
            if is_adjoint:
                add_lanes(point_of(fine, at), point_of(coarse, point), weight)
            else:
                add_lanes(point_of(coarse, point), point_of(fine, at), weight)


cdef void coarsen(Message* out, Message* fine) noexcept nogil:
    cdef Py_ssize_t first = (fine.first - 3) >> 2
    reset(out, first, ((fine.first + fine.size + 5) >> 2) - first + 1 if fine.size else 0)
    relate(fine, out, False)


cdef void sharpening_kernel(Message* out, bint is_exact) noexcept nogil:
    """Where nothing is blurred, it only makes the same room."""
    cdef Py_ssize_t k
    reset(out, -3, 7)
    for k in range(out.size * LANES):
        out.values[k] = k // LANES == 3 if is_exact else SHARPENING[k // LANES]


cdef void smoothing_kernel(Message* out, const double* widths) noexcept nogil:
    """A bell with no moments from the first to the fifth. The lattice cannot hold one under a step wide."""
    cdef Py_ssize_t[<int>LANES] reaches
    cdef Py_ssize_t lane, k, most = 0
    cdef double square, total
    for lane in range(LANES):
        reaches[lane] = <Py_ssize_t>ceil(KERNEL_REACH * widths[lane]) if widths[lane] >= 1 else 0
        most = max(most, reaches[lane])
    reset(out, -most, 2 * most + 1)
    for lane in range(LANES if out.size else 0):
        total = 0.0
        for k in range(-reaches[lane], reaches[lane] + 1):
            square = (k / widths[lane]) ** 2 if k else 0.0
            point_of(out, k)[lane] = (15 - 10 * square + square * square) * exp(-0.5 * square)
            total += point_of(out, k)[lane]
        for k in range(-reaches[lane], reaches[lane] + 1):
            point_of(out, k)[lane] /= total


cdef inline double spline_height(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0), far = max(2 - fabs(x), 0.0)
    return (far * far * far - 4 * near * near * near) * (1.0 / 6)


cdef inline double spline_below(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0) ** 2, far = max(2 - fabs(x), 0.0) ** 2
    cdef double tail = (far * far - 4 * near * near) * (1.0 / 24)
    return tail if x < 0 else 1 - tail
