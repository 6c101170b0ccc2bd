# Messages on an even lattice, and the cubic B-spline that carries mass to and from it.

from libc.math cimport ceil, exp, fabs
from libc.stdlib cimport realloc
from libc.string cimport memmove, memset

include "vector.pxi"

cdef struct Message:
    double* values
    Py_ssize_t first, size, capacity  # values[k] lies at lattice point first + k
    bint is_lost  # memory ran out, at some time

# Masses come in order, and most fall in the same step of the lattice as the last, which is kept in registers.
cdef struct Step:
    double* values
    double origin, end
    Py_ssize_t start
    double zeroth, first, second, third  # the moments of the masses in it, or the cubic that the message is there
    bint is_exact, is_read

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


cdef inline Step step_in(const Message* message, bint is_exact, bint is_read) noexcept nogil:
    return Step(message.values, message.first + 1 - 0.5 * is_exact, message.size - 3, -1, 0, 0, 0, 0, is_exact, is_read)


cdef inline void move(Step* step, Py_ssize_t start) noexcept nogil:
    """Leave the present step, and enter the one whose four lattice points begin at `start`; -1 for none."""
    cdef double* v
    if step.start >= 0 and not step.is_read:
        v = step.values + step.start
        if step.is_exact:
            v[1] += step.zeroth
        else:
            v[0] += (step.zeroth - 3 * (step.first - step.second) - step.third) * (1.0 / 6)
            v[1] += (2.0 / 3) * step.zeroth - step.second + 0.5 * step.third
            v[2] += (step.zeroth + 3 * (step.first + step.second - step.third)) * (1.0 / 6)
            v[3] += step.third * (1.0 / 6)
    step.start = start
    step.zeroth = step.first = step.second = step.third = 0.0
    if start >= 0 and step.is_read:
        v = step.values + start
        if step.is_exact:
            step.zeroth = v[1]
        else:
            step.zeroth, step.first = (v[0] + 4 * v[1] + v[2]) * (1.0 / 6), 0.5 * (v[2] - v[0])
            step.second, step.third = 0.5 * (v[0] + v[2]) - v[1], (v[3] - v[0]) * (1.0 / 6) + 0.5 * (v[1] - v[2])


cdef inline double touch(Step* step, double x, double mass) noexcept nogil:
    """Add a mass at x to the message; or if it `is_read`, give the mass times the message at x."""
    x -= step.origin
    if not 0 <= x < step.end:
        return 0.0
    if <Py_ssize_t>x != step.start:
        move(step, <Py_ssize_t>x)
    x -= step.start
    if step.is_read:
        return mass * (step.zeroth + x * (step.first + x * (step.second + x * step.third)))
    step.zeroth += mass
    step.first += mass * x
    step.second += mass * x * x
    step.third += mass * x * x * x
    return 0.0


cdef inline double spline_height(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0), far = max(2 - fabs(x), 0.0)
    return (far * far * far - 4 * near * near * near) * (1.0 / 6)


cdef inline double spline_below(double x) noexcept nogil:
    cdef double near = max(1 - fabs(x), 0.0) ** 2, far = max(2 - fabs(x), 0.0) ** 2
    cdef double tail = (far * far - 4 * near * near) * (1.0 / 24)
    return tail if x < 0 else 1 - tail
