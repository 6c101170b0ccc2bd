# Messages on an even lattice, and the cubic B-spline that carries mass to and from it.

from libc.math cimport ceil, exp, fabs
from libc.stdlib cimport realloc
from libc.string cimport memmove, memset

include "vector.pxi"

cdef struct Message:
    double* values
    Py_ssize_t first, size, capacity  # values[k] lies at lattice point first + k
    bint is_lost  # memory ran out, at some time

# Undoes the B-spline's blur, 1 - s / 6, by four terms of the inverse series; -s is the second difference. A line far
# narrower than a step then adds almost no error, so that a thousand of them can share a coarse lattice.
cdef double[7] SHARPENING = [-1.0 / 216, 12.0 / 216, -75.0 / 216, 344.0 / 216, -75.0 / 216, 12.0 / 216, -1.0 / 216]
cdef Message SHARPEN = Message(&SHARPENING[0], -3, 7, 7, False)
# Where nothing was blurred, this only makes the same room.
cdef double[7] LEAVING = [0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0]
cdef Message LEAVE = Message(&LEAVING[0], -3, 7, 7, False)
# The smoothing kernel is below 1e-11 this many widths from its centre.
cdef double KERNEL_REACH = 8.0


cdef void reset(Message* message, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
    """Zeros on this range."""
    cdef double* grown
    size = max(size, 0)
    if size > message.capacity:
        grown = <double*>realloc(message.values, 2 * size * sizeof(double))
        if grown == NULL:
            message.is_lost, size = True, 0
        else:
            message.values, message.capacity = grown, 2 * size
    message.first, message.size = first if size else 0, size
    if size:
        memset(message.values, 0, size * sizeof(double))


cdef void reset_like(Message* message, const Message* one, const Message* other) noexcept nogil:
    """Zeros on a range that covers both."""
    if not one.size:
        one = other
    elif not other.size:
        other = one
    cdef Py_ssize_t first = min(one.first, other.first)
    reset(message, first, max(one.first + one.size, other.first + other.size) - first)


cdef void reset_for_sum(Message* message, const Message* one, const Message* other) noexcept nogil:
    """Zeros wherever their convolution lies."""
    reset(message, one.first + other.first, one.size + other.size - 1 if one.size and other.size else 0)


cdef void trim(Message* message, double least) noexcept nogil:
    cdef Py_ssize_t start = 0, stop = message.size
    while start < stop and fabs(message.values[start]) <= least:
        start += 1
    while start < stop and fabs(message.values[stop - 1]) <= least:
        stop -= 1
    if start:
        memmove(message.values, message.values + start, (stop - start) * sizeof(double))
    message.first, message.size = message.first + start, stop - start


cdef vectorised add_shifted(Message* out, const Message* taps, const Message* source, int sign) noexcept nogil:
    """out[i] += taps[j] * source[i - sign * j], on out's own range: a convolution, or with sign -1 its adjoint."""
    cdef Py_ssize_t tap, k, start, count, shift
    cdef double factor
    cdef double* target
    cdef const double* origin
    for tap in range(taps.size):
        factor = taps.values[tap]
        shift = source.first + sign * (taps.first + tap)
        start = max(out.first, shift)
        count = min(out.first + out.size, shift + source.size) - start
        if factor != 0 and count > 0:
            target, origin = out.values + (start - out.first), source.values + (start - shift)
            for k in range(count):
                target[k] += factor * origin[k]


cdef void add_convolution(Message* out, const Message* one, const Message* other) noexcept nogil:
    # The longer message runs in the vector loop.
    if one.size <= other.size:
        add_shifted(out, one, other, 1)
    else:
        add_shifted(out, other, one, 1)


cdef void convolve(Message* out, const Message* one, const Message* other) noexcept nogil:
    reset_for_sum(out, one, other)
    add_convolution(out, one, other)


cdef void combine(Message* out, const Message* one, const Message* other) noexcept nogil:
    """Their sum."""
    cdef double unit = 1.0
    cdef Message identity = Message(&unit, 0, 1, 1, False)
    reset_like(out, one, other)
    add_shifted(out, &identity, one, 1)
    add_shifted(out, &identity, other, 1)


cdef void smoothing_kernel(Message* out, double width) noexcept nogil:
    """A bell with no moments from the first to the fifth. The lattice cannot hold one under a step wide."""
    cdef Py_ssize_t reach = <Py_ssize_t>ceil(KERNEL_REACH * width) if width >= 1 else 0, k
    cdef double square, total = 0.0
    reset(out, -reach, 2 * reach + 1)
    for k in range(out.size):
        square = ((k - reach) / max(width, 1.0)) ** 2
        out.values[k] = (15 - 10 * square + square * square) * exp(-0.5 * square)
        total += out.values[k]
    for k in range(out.size):
        out.values[k] /= total


cdef inline void spline_weights(double past, double* weights) noexcept nogil:
    """The shares of four lattice points in a mass that lies this far past the second."""
    cdef double rest = 1 - past
    weights[0], weights[3] = rest * rest * rest * (1.0 / 6), past * past * past * (1.0 / 6)
    weights[1] = 2.0 / 3 - past * past + 3 * weights[3]
    weights[2] = 2.0 / 3 - rest * rest + 3 * weights[0]


cdef inline double spline_height(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0), far = max(2 - fabs(x), 0.0)
    return (far * far * far - 4 * near * near * near) * (1.0 / 6)


cdef inline double spline_below(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0) ** 2, far = max(2 - fabs(x), 0.0) ** 2
    cdef double tail = (far * far - 4 * near * near) * (1.0 / 24)
    return tail if x < 0 else 1 - tail
