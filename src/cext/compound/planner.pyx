"""Give each point a lattice from a series of lengths, judge what was read there, and put it in order.

A claim that alone carries the total past a point need not be on the lattice that answers for that point, so short
lattices with fine steps serve the body and long ones the tail. Lengths are powers of two, which lets totals share the
severity's transforms; a lattice is circular, so each total reads its own window of it.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free

include "extremes.pxi"
include "fields.pxi"
include "planner_sizes.pxi"

cdef enum:
    WHOLE = 0  # holds the row's whole range
    INNER = 1  # read in its first third; much of the total may lie past its end, and is damped hard
    OUTER = 2  # the same past the bulk, where light damping is enough and adds less noise
    CENTRED = 3  # for two heavy tails, which damping would lift: read in its middle quarter, and cut on both sides
    KINDS = 4
    LEVEL_OFFSET = 1100  # makes the exponent of any length positive
    # The codes of points outside their row's range.
    UNDER = -1
    OVER = -2

# For each kind, in lengths: how far claims reach on either side, and the tilt. What wraps around is damped by
# exp(tilt), and rounding grows by a third of that power.
cdef double[KINDS] REACH = [1, 1.0 / 3, 1.0 / 3, 0.25]
cdef double[KINDS] TILT = [0, -32, -5, 0]

cdef struct Total:
    Extent extent
    double mean_count
    double rest, active  # the lattice's mass, and the chance of any claim
    double longest_step  # that still shows its combs
    double origin  # from which lattices reach out
    bint centred
    int bottom, past_bulk, top  # levels, the binary exponents of lengths

# A lattice is this much longer than the range that it holds, to leave room for the ripples of spreading.
ROOM = 1.2
# Tails smaller than this are held to the absolute error that it is allowed.
cdef double SMALL_TAIL = 1e-4
# Below this, a tail is too near to rounding for any relative accuracy.
cdef double FAR_TAIL = 1e-10


cdef inline int level_of(double length) noexcept nogil:
    cdef int exponent = 0
    if length < INFINITY:
        frexp(greater(length, 1e-300), &exponent)
    return exponent


cdef void plan(Total* own, bint nonnegative, double small, double least_length, double room) noexcept nogil:
    cdef const Extent* extent = &own.extent
    cdef double low = extent.low, middle = extent.middle
    cdef double core = greater(middle - low, extent.deviation), shortest = 6 * core
    own.centred = not nonnegative and core > 5 * greater(middle - extent.bulk_low, extent.deviation)
    if own.centred:
        shortest = 8 * greater(middle - extent.bulk_low, extent.bulk_high - middle)
    elif nonnegative and low < core / 4:
        # Next to 0 the total is as sharp as its smallest claims, so the lattices go down to them.
        shortest = greater(24 * low, greater(3 * small, 1e-200))
        low = 0
    own.origin = middle if own.centred else low
    own.top = level_of(room * (extent.high - extent.low))
    own.past_bulk = level_of(3 * (extent.bulk_high - low))
    own.bottom = level_of(greater(shortest, least_length))
    if own.bottom + 1 >= own.top:
        own.bottom = own.top


cdef class Planner:
    """The lattices of many totals. A job is one total on one grid, and has a code.

    `rest` is each total's mass on lattices, and `active` its chance of any claim. `small` is the size of the smallest
    claims that matter where a single one is possible, and where it is not. `whole` claims are integers.
    """

    cdef Total* totals
    cdef Py_ssize_t count
    cdef bint whole
    cdef double median

    def __cinit__(
        self, const double[:, ::1] extents, const double[:, ::1] counts, const double[::1] rest,
        const double[::1] active, const double[::1] longest_steps, (double, double) small, double median,
        bint nonnegative, bint whole,
    ):
        cdef Py_ssize_t row
        cdef Total* own
        cdef const Count* count
        cdef double room = ROOM
        self.count, self.whole, self.median = extents.shape[0], whole, median
        self.totals = <Total*>calloc(self.count, sizeof(Total))
        if self.totals == NULL:
            raise MemoryError
        for row in range(self.count):
            own, count = &self.totals[row], <const Count*>&counts[row, 0]
            own.extent, own.mean_count = (<const Extent*>&extents[row, 0])[0], count.mean
            own.rest, own.active, own.longest_step = rest[row], active[row], longest_steps[row]
            plan(own, nonnegative, small[1] if count.least > 1 else small[0], (BASE - 1) * whole, room)

    def __dealloc__(self):
        free(self.totals)

    cdef int64_t code_of(self, int64_t row, double y, double least_rest) noexcept nogil:
        cdef const Total* own = &self.totals[row]
        if y >= own.extent.high + 0.75 * self.whole:
            return OVER
        if not (y > own.extent.low - 0.25 * self.whole and own.rest > least_rest * own.active):
            return UNDER
        cdef int level = max(level_of((8 if own.centred else 3) * fabs(y - own.origin)), own.bottom)
        level += (level - own.bottom) & 1
        cdef int kind = CENTRED if own.centred else OUTER if level >= own.past_bulk else INNER
        if level >= own.top:
            level, kind = own.top, WHOLE
        return <int64_t>((level + LEVEL_OFFSET) * KINDS + kind) * self.count + row

    def choose(self, const int64_t[::1] row, const double[::1] y, double least_rest):
        """The code of each point's job, or a negative one if it needs no lattice.

        That is so outside its total's range, and if the lattice's share of the total is no more than `least_rest`.
        """
        cdef Py_ssize_t i
        found = np.empty(y.shape[0], np.int64)
        cdef int64_t[::1] codes = found
        with nogil:
            for i in range(y.shape[0]):
                codes[i] = self.code_of(row[i], y[i], least_rest)
        return found

    def describe(self, const int64_t[::1] codes):
        """Each job's total, grid and the start of its window; and a `Grid` for each distinct grid."""
        cdef Py_ssize_t j, known, count = 0, size = codes.shape[0]
        found = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size), np.empty((size, 4))
        cdef int64_t[::1] row = found[0], grid = found[1]
        cdef double[::1] starts = found[2]
        cdef double[:, ::1] table = found[3]
        cdef Grid* grids = <Grid*>&table[0, 0]
        cdef int64_t code
        cdef int kind
        cdef const Total* own
        cdef double length, low, high, tilt
        with nogil:
            for j in range(size):
                code, row[j] = codes[j] // self.count, codes[j] % self.count
                own, kind = &self.totals[row[j]], code % KINDS
                length = ldexp(1, <int>(code // KINDS) - LEVEL_OFFSET)
                # The other claims may fall short of the window's start by one typical claim.
                low = -REACH[kind] * length - clip(-self.median, 0, length)
                high = REACH[kind] * length + clip(self.median, 0, length)
                known, tilt = 0, TILT[kind] / length
                grids[count] = Grid(length, low, high, tilt)
                while known < count and (
                    grids[known].step != length or grids[known].low != low or grids[known].tilt != tilt
                ):
                    known += 1
                count += known == count
                grid[j] = known
                starts[j] = own.extent.low if kind == WHOLE else own.origin - (0.45 * length if kind == CENTRED else 0)
        return *found[:3], found[3][:count]

    def first_sizes(
        self, const int64_t[::1] row, const int64_t[::1] grid, const double[:, ::1] table, bint pointwise,
        double exact=EXACT,
    ):
        """The number of points with which to start each of these jobs, which need not be this planner's own.

        Claims with a step get a lattice with that step, if it needs no more than `exact` points, or more for masses.
        """
        cdef Py_ssize_t j, jobs = row.shape[0]
        found = np.empty(jobs, np.int64)
        cdef int64_t[::1] sizes = found
        cdef double[::1] wanted = np.empty(jobs)
        cdef bint is_plain = not pointwise
        cdef const Grid* grids = <const Grid*>&table[0, 0]
        cdef const Total* own
        cdef double length, tilt, low, middle
        cdef int64_t largest = 0
        if pointwise:
            exact *= greater(<double>MOST / EXACT / jobs, 1)
        for j in range(jobs):
            is_plain &= grids[grid[j]].tilt == 0
        for j in range(jobs):
            own, length, tilt = &self.totals[row[j]], grids[grid[j]].step, grids[grid[j]].tilt
            low, middle, sizes[j] = own.extent.low, own.extent.middle, BASE
            # The lattice must show every comb, and follow the exponential that the tilt leaves behind.
            wanted[j] = length / own.longest_step if length < 512 * own.extent.deviation else 0
            wanted[j] = greater(wanted[j], 3 * length * fabs(tilt))
            if self.whole:
                if length <= exact or length < wanted[j]:
                    wanted[j] = length
            elif jobs >= MANY_JOBS and self.count > 1:
                if own.mean_count > MANY_CLAIMS and length < 64 * own.extent.deviation:
                    sizes[j] = BASE // 2 if tilt != 0 or jobs <= MANY_SHORT_JOBS else BASE // 4
            elif jobs >= LONG_SERIES and self.count == 1 and own.mean_count > MANY_CLAIMS and not pointwise:
                sizes[j] = BASE // 2
            elif is_plain and low > fabs(middle) / 5:
                # A long upper tail makes a long lattice, which must still follow a steep lower flank away from 0.
                wanted[j] = greater(lesser(STEPS_ON_FLANK * length / (middle - low), FAR), wanted[j])
        grow(&sizes[0], &wanted[0], jobs)
        for j in range(jobs):
            largest = max(largest, sizes[j])
        if jobs * largest <= FEW_POINTS:
            sizes[:] = largest
        return found

    def judge(
        self, const double[:, ::1] found, const double[:, ::1] exact, const int64_t[::1] row, const int64_t[::1] job,
        const int64_t[::1] sizes, bint pointwise, double tolerance, double far_tolerance,
    ):
        """The worst relative error, infinite if any is NaN; and the size that each job wants, or None if all will do.

        `found` is what `lattice.read` gave, and `exact` the (mass below, mass above, density) that comes from formulas.
        Errors have a floor under small tails. Without it they are held to `far_tolerance`, as far as that is cheap.
        """
        cdef Py_ssize_t i
        cdef const Total* own
        cdef double miss, size, share, floor, error, far, worst = 0
        cdef bint is_enough = True
        result = np.zeros(sizes.shape[0])
        cdef double[::1] wanted = result
        with nogil:
            for i in range(job.shape[0]):
                if job[i] < 0:
                    continue
                own = &self.totals[row[i]]
                if pointwise:
                    # A density may be small because the point is remote, or lies in a gap.
                    miss = found[ERROR, i] - 0.01 * own.extent.noise
                    size = found[STEP, i] * (fabs(found[DENSITY, i]) + exact[DENSITY, i])
                    share = 0.01 * lesser(found[STEP, i] / (own.extent.deviation + 1e-300), 1)
                else:
                    miss, share = found[ERROR, i] - own.extent.noise, 1
                    size = fabs(lesser(found[ABOVE, i] + exact[ABOVE, i], found[BELOW, i] + exact[BELOW, i]))
                floor = SMALL_TAIL * own.active + (1 - own.rest) * lesser(own.active, 0.1) * 0.01
                error, far = miss / (size + share * floor), miss / (size + share * FAR_TAIL)
                worst = greater(error, worst) if error == error and found[ABOVE, i] == found[ABOVE, i] else INFINITY
                if error > tolerance or far > far_tolerance:
                    size = lesser(sizes[job[i]] * refinement(far / far_tolerance), FAR)
                    size = greater(sizes[job[i]] * refinement(error / tolerance), size)
                    is_enough, wanted[job[i]] = False, greater(size, wanted[job[i]])
        return worst, None if is_enough else result

    def settle(self, double[:, ::1] found, const int64_t[::1] row, const int64_t[::1] codes):
        """Make the reading two tails that total the rest, and a density, with nothing that is only rounding.

        Returns the longest step, in deviations, of a fine lattice that is still too coarse for its total's comb.
        """
        cdef Py_ssize_t i
        cdef const Total* own
        cdef double tail, ratio, hidden = 0
        cdef bint upper
        with nogil:
            for i in range(codes.shape[0]):
                own = &self.totals[row[i]]
                if codes[i] < 0:
                    upper, tail, found[DENSITY, i] = codes[i] == OVER, 0, 0
                else:
                    ratio = found[STEP, i] / (own.extent.deviation + 1e-300)
                    if ratio < 0.25 and found[STEP, i] > greater(1.01 * own.longest_step, self.whole):
                        hidden = greater(ratio, hidden)
                    upper = found[ABOVE, i] < found[BELOW, i]
                    tail, found[DENSITY, i] = lesser(own.rest, found[upper, i]), greater(0, found[DENSITY, i])
                    if found[upper, i] < own.extent.noise * own.active:
                        tail = 0
                        # The greatest value on a lattice has nothing above it, but a mass of its own.
                        found[DENSITY, i] *= self.whole and found[DENSITY, i] > own.extent.noise * own.active
                found[upper, i], found[1 - upper, i] = tail, own.rest - tail
        return hidden
