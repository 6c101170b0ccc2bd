"""Cut weighted points into pools of little scatter, by halving the worst pool again and again (a k-d tree)."""

import numpy as np

from libc.stdint cimport int64_t

cdef enum:
    FEATURES = 4

cdef struct Entry:
    double[FEATURES] features
    double weight

cdef struct Pool:
    Py_ssize_t start, stop
    double scatter  # the weighted sum of squared distances from the mean
    int widest  # the feature that has most of it
    double middle  # that feature's mean


cdef Pool measured(const Entry* entries, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t i
    cdef int k
    cdef double offset, weight = 0
    cdef double[FEATURES] sums = [0, 0, 0, 0], squares = [0, 0, 0, 0]
    cdef Pool pool = Pool(start, stop, 0, 0, 0)
    # Offsets from the first entry keep their digits where all entries are nearly alike.
    for i in range(start, stop):
        weight += entries[i].weight
        for k in range(FEATURES):
            offset = entries[i].features[k] - entries[start].features[k]
            sums[k] += entries[i].weight * offset
            squares[k] += entries[i].weight * offset * offset
    for k in range(FEATURES):
        squares[k] -= sums[k] * sums[k] / weight
        pool.scatter += squares[k]
        if squares[k] >= squares[pool.widest]:
            pool.widest, pool.middle = k, entries[start].features[k] + sums[k] / weight
    return pool


cdef Py_ssize_t partition(Entry* entries, int64_t* order, Pool pool) noexcept nogil:
    """Move the entries up to the pool's middle to its front, and return where the others start."""
    cdef Py_ssize_t i, cut = pool.start
    for i in range(pool.start, pool.stop):
        # Swapping every time is quicker than a branch that cannot be foreseen.
        entries[i], entries[cut] = entries[cut], entries[i]
        order[i], order[cut] = order[cut], order[i]
        cut += entries[cut].features[pool.widest] <= pool.middle
    return cut


def halve(double[:, ::1] table, double tolerance, Py_ssize_t most):
    """Each row of `table` is four features and a positive weight. The rows are shuffled in place.

    Returns their old positions, pool by pool; where each of at most `most` pools starts; and the total scatter, which
    is within `tolerance` unless there are that many.
    """
    cdef Py_ssize_t i, worst, cut, count = 1
    found = np.arange(table.shape[0], dtype=np.int64)
    cdef int64_t[::1] order = found
    cdef unsigned char[::1] room = np.empty(most * sizeof(Pool), np.uint8)
    cdef Pool* pools = <Pool*>&room[0]
    cdef Entry* entries = <Entry*>&table[0, 0]
    cdef double scatter
    with nogil:
        pools[0] = measured(entries, 0, table.shape[0])
        while True:
            scatter, worst = 0, 0
            for i in range(count):
                scatter += pools[i].scatter
                worst = i if pools[i].scatter > pools[worst].scatter else worst
            if not scatter > tolerance or count == most:
                break
            cut = partition(entries, &order[0], pools[worst])
            if not pools[worst].start < cut < pools[worst].stop:
                break
            pools[count] = measured(entries, cut, pools[worst].stop)
            pools[worst] = measured(entries, pools[worst].start, cut)
            count += 1
    return found, np.sort([pools[i].start for i in range(count)]), scatter
