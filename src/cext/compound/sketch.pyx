"""Make a sketch, which stands for a claim in bounds and rough quantiles, and read it."""

from libc.math cimport fabs, log, pow

include "extremes.pxi"
include "sketch.pxi"


def thin(const double[::1] values, const double[::1] masses, double[:, ::1] out):
    """Share sorted point masses among fewer of their places, so as to keep the mean. Returns the number of places.

    The rows of `out`, which is shorter than `values`, receive the places and the masses. Half of the places are at
    even ranks, and a quarter at geometric ranks from each end.
    """
    cdef Py_ssize_t last = values.shape[0] - 1, even = out.shape[1] // 2 - 1, steps = out.shape[1] // 4 - 1
    cdef Py_ssize_t i, left = 0, right, count = 1, passed = 0, rising = 0, falling = steps
    cdef double whole, moved
    with nogil:
        out[0, 0], out[1, 0] = values[0], 0
        while left < last:
            while last * passed // even <= left:
                passed += 1
            while <Py_ssize_t>pow(last, <double>rising / steps) <= left:
                rising += 1
            while falling >= 0 and last - <Py_ssize_t>pow(last, <double>falling / steps) <= left:
                falling -= 1
            right = min(last * passed // even, <Py_ssize_t>pow(last, <double>rising / steps))
            if falling >= 0:
                right = min(right, last - <Py_ssize_t>pow(last, <double>falling / steps))
            whole = moved = 0
            for i in range(left, right):
                whole += masses[i]
                moved += masses[i] * (values[i] - values[left])
            moved /= values[right] - values[left]
            out[1, count - 1] += whole - moved
            out[0, count], out[1, count] = values[right], moved
            left, count = right, count + 1
        out[1, count - 1] += masses[last]
    return count


def cumulate(const double[::1] places, const double[::1] masses, double[:, ::1] table):
    """Fill a table with the positive masses among these, which are sorted by place. Returns their number."""
    cdef Py_ssize_t i, count = 0
    cdef Point* points = <Point*>&table[0, 0]
    cdef double below = 0, above = 0
    with nogil:
        for i in range(places.shape[0]):
            if masses[i] > 0:
                below += masses[i]
                points[count].place, points[count].mass, points[count].below = places[i], masses[i], below
                count += 1
        for i in range(count - 1, -1, -1):
            above += points[i].mass
            points[i].above = above
    return count


def cuts(const double[:, ::1] table, double chance):
    """The greatest place with no more than this chance below it, and the least with no more above it."""
    return cut_at(view(table), False, chance), cut_at(view(table), True, chance)


def outline(const double[:, ::1] table):
    """The median; the mean of abs(place) without the rarest; and whether the lower and the upper tail are heavy.

    A heavy tail falls more slowly than any exponential, by a clear margin.
    """
    cdef Py_ssize_t i
    cdef Sketch sketch = view(table)
    cdef double median = cut_at(sketch, False, 0.5), mean_size = 0
    cdef double limit = greater(cut_at(sketch, True, 1e-6), -cut_at(sketch, False, 1e-6))
    for i in range(table.shape[0]):
        if fabs(sketch.points[i].place) <= limit:
            mean_size += fabs(sketch.points[i].place) * sketch.points[i].mass
    cdef bint heavy_low = median - cut_at(sketch, False, 1e-30) > 4 * (median - cut_at(sketch, False, 1e-10)) > 0
    cdef bint heavy_high = cut_at(sketch, True, 1e-30) - median > 4 * (cut_at(sketch, True, 1e-10) - median) > 0
    return median, mean_size, heavy_low, heavy_high


def quantiles(const double[:, ::1] table, const double[::1] below, const double[::1] above, double[::1] out):
    """A continuous quantile function, linear in the log of the smaller of two complementary chances."""
    cdef Py_ssize_t i
    cdef Sketch sketch = view(table)
    with nogil:
        for i in range(out.shape[0]):
            out[i] = quantile(sketch, below[i], above[i])
