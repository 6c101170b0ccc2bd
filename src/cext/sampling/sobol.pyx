"""Scrambled Sobol points as normal scores, and their move to the components of a mixture."""

from libc.stdint cimport int32_t, int64_t, uint32_t

cdef extern from "scrambling.h" nogil:
    void scramble_points(int count, const uint32_t* low, uint32_t high, uint32_t seed, int32_t* out)
    void to_scores(int count, const int32_t* points, double* out)

cdef extern from "mixture.h" nogil:
    ctypedef struct Mixture:
        Py_ssize_t dimensions, shift_count
        const double* shifts
        const double* shift_logs
        double core_share, wide_rate, wide_log, spike_rate, spike_share
    void mixture_over_core(const Mixture* mixture, const double* scores, Py_ssize_t count, double* out)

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

    `shifts` has a row for each row of `scores`, and like `ends` and `scales` a column for each component. The first
    component moves nothing.
    """
    cdef Py_ssize_t axis, at, half, left, size, count, start = 0
    cdef Py_ssize_t* own
    # The columns of a run that move at all, with their components and scales.
    cdef Py_ssize_t columns[RUN]
    cdef Py_ssize_t chosen[RUN]
    cdef double factors[RUN]
    with nogil:
        components[:] = 0
        while start < levels.shape[0]:
            size, left, own, count = min(RUN, levels.shape[0] - start), ends.shape[0], &components[start], 0
            while left > 1:
                half = left >> 1
                for at in range(size):
                    own[at] += half * (ends[own[at] + half - 1] <= levels[start + at])
                left -= half
            for at in range(size):
                columns[count], chosen[count], factors[count] = start + at, own[at], scales[own[at]]
                count += own[at] > 0
            for axis in range(scores.shape[0]):
                for at in range(count):
                    scores[axis, columns[at]] = scores[axis, columns[at]] * factors[at] + shifts[axis, chosen[at]]
            start += RUN


def over_core(
    const double[:, ::1] scores, double core_share, const double[:, ::1] shifts, const double[::1] shift_logs,
    double wide_rate, double wide_log, double spike_rate, double spike_share, double[::1] out,
):
    """For each column x, a mixture's density over the standard normal's, in single precision:

    core_share + sum(exp(shifts @ x + shift_logs)) + exp(wide_rate * x @ x + wide_log)
    + spike_share * sum(exp(spike_rate * x * x)). It is inf where a term passes 1e37.
    """
    cdef Mixture mixture = Mixture(
        scores.shape[0], shifts.shape[0], NULL, NULL, core_share, wide_rate, wide_log, spike_rate, spike_share
    )
    if shifts.shape[0]:
        mixture.shifts, mixture.shift_logs = &shifts[0, 0], &shift_logs[0]
    with nogil:
        mixture_over_core(&mixture, &scores[0, 0], scores.shape[1], &out[0])
