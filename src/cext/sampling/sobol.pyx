"""Scrambled Sobol points as normal scores, and their move to the components of a mixture."""

from libc.stdint cimport int32_t, int64_t, uint32_t

cdef extern from "scrambling.h" nogil:
    void scramble_points(int count, const uint32_t* low, uint32_t high, uint32_t seed, int32_t* out)
    void to_scores(int count, const int32_t* points, double* out)

cdef extern from "logarithms.h" nogil:
    double plain_exp(double x)

include "vector.pxi"

cdef enum:
    BITS = 32
    # Points are made in runs that differ only in their index's low bits.
    RUN = 256


def extend_directions(const int64_t[::1] polynomials, const int64_t[:, :] starts, uint32_t[:, ::1] out):
    """Each coordinate's direction numbers, with their bits reversed, by Sobol's recurrence from the `starts`."""
    cdef Py_ssize_t axis
    cdef int bit, back, degree
    for axis in range(out.shape[0]):
        degree = 0
        while polynomials[axis] >> (degree + 1):
            degree += 1
        for bit in range(BITS):
            if not degree:
                out[axis, bit] = (<uint32_t>1) << bit
            elif bit < degree:
                out[axis, bit] = 0
                for back in range(bit + 1):
                    out[axis, bit] |= (starts[axis, bit] >> back & 1) << (bit - back)
            else:
                out[axis, bit] = out[axis, bit - degree] << degree
                for back in range(1, degree + 1):
                    if polynomials[axis] >> (degree - back) & 1:
                        out[axis, bit] ^= out[axis, bit - back]


def fill(const uint32_t[:, ::1] directions, const uint32_t[::1] seeds, uint32_t first, double[:, :] out):
    """Set each column of `out` to a point, from index `first` on: a level between 0 and 1, then normal scores.

    The number of columns is a power of two that divides `first`, and rows are contiguous.
    """
    cdef Py_ssize_t axis, start, size = out.shape[1]
    cdef int at, bit, run = min(size, RUN)
    cdef uint32_t high
    cdef uint32_t low[RUN]
    cdef int32_t points[RUN]
    if not size or size & (size - 1) or first % size or (size > 1 and out.strides[1] != sizeof(double)):
        raise ValueError("Sobol points come in aligned, contiguous runs whose length is a power of two")
    with nogil:
        for axis in range(out.shape[0]):
            low[0], bit = 0, 0
            while 1 << bit < run:
                for at in range(1 << bit):
                    low[(1 << bit) + at] = low[at] ^ directions[axis, bit]
                bit += 1
            start = 0
            while start < size:
                high = 0
                for bit in range(BITS):
                    high ^= directions[axis, bit] * ((first + start) >> bit & 1)
                scramble_points(run, low, high, seeds[axis], points)
                if axis:
                    to_scores(run, points, &out[axis, start])
                else:
                    for at in range(run):
                        out[0, start + at] = 0.5 + (points[at] + 0.5) / 4294967296.0
                start += run


def displace(
    const double[::1] levels, const double[::1] ends, const double[:, ::1] shifts, const double[::1] scales,
    double[:, ::1] scores, Py_ssize_t[::1] components,
):
    """Give each column the first component whose end is above its level, then scale and shift it as that one says.

    `shifts` has a row for each row of `scores`, and like `ends` and `scales` a column for each component.
    """
    cdef Py_ssize_t axis, at, own, half, count
    with nogil:
        for at in range(levels.shape[0]):
            own, count = 0, ends.shape[0]
            while count > 1:
                half = count >> 1
                own += half * (ends[own + half - 1] <= levels[at])
                count -= half
            components[at] = own
        for axis in range(scores.shape[0]):
            for at in range(levels.shape[0]):
                scores[axis, at] = scores[axis, at] * scales[components[at]] + shifts[axis, components[at]]


cdef vectorised add_squares(
    const double* scores, Py_ssize_t count, double rate, double* squares, double* sums
) noexcept nogil:
    cdef Py_ssize_t at
    cdef double exponent
    for at in range(count):
        squares[at] += scores[at] * scores[at]
    for at in range(count if rate else 0):
        exponent = rate * scores[at] * scores[at]
        sums[at] += plain_exp(exponent if exponent < 700 else 700)


def square_sums(const double[:, ::1] scores, double rate, double[::1] squares, double[::1] exponentials):
    """Set each column's sum of squares and, unless `rate` is 0, its sum of exp(rate * square)."""
    cdef Py_ssize_t axis
    squares[:] = 0
    exponentials[:] = 0
    with nogil:
        for axis in range(scores.shape[0]):
            add_squares(&scores[axis, 0], scores.shape[1], rate, &squares[0], &exponentials[0])
