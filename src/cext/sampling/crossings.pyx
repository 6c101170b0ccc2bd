"""Find where functions cross zero, and weigh the stretches between those places by the normal distribution."""

from libc.math cimport NAN, copysign, fabs, isfinite, isnan
from libc.stdint cimport int8_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

cdef extern from "secant.h" nogil:
    enum: SEARCHES
    ctypedef struct Searches:
        double place[SEARCHES]
        double low[SEARCHES]
        double high[SEARCHES]
        double low_known[SEARCHES]
        double high_known[SEARCHES]
        double last_place[SEARCHES]
        double last_value[SEARCHES]
        double rise[SEARCHES]
        double run[SEARCHES]
        double steps[SEARCHES]
        double sign[SEARCHES]
        double root[SEARCHES]
        double is_open[SEARCHES]
    void advance_searches(Searches* own, const double* values, double bend, double last_step)

cdef extern from "normal_tails.h" nogil:
    void normal_tails(Py_ssize_t count, const double* scores, double* tails, double* heights)

# As far as `normal_tails` goes. Beyond, a tail is taken as 0.
cdef double FARTHEST = 37


cdef struct Line:
    # Its column of the roots, the row that it has come to, and the bounds of all its searches.
    Py_ssize_t column, row
    double least, most


cdef class Secants:
    """Searches for the `roots` of functions, down each column: the roots so far say where the next search starts.

    A row's function depends on its entry of `along`. The first arrays have an entry for each column; see secant.h.
    Each root lies between its low and its high, for certain if `is_bracketed`.
    """

    cdef Searches* blocks
    #: Some of the first `size` may have come to their end.
    cdef Line* lines
    cdef Py_ssize_t size
    cdef const double[:, :] along
    cdef double[:, ::1] roots

    def __cinit__(
        self, const double[:] places, const double[:] slopes, const double[:] lows, const double[:] highs,
        const double[:] signs, bint is_bracketed, const double[:, :] along, double[:, ::1] roots,
    ):
        cdef size_t lane, at
        cdef Searches* own
        self.along, self.roots, self.size = along, roots, roots.shape[1]
        self.blocks = <Searches*>calloc(self.size // SEARCHES + 1, sizeof(Searches))
        self.lines = <Line*>calloc(self.size + 1, sizeof(Line))
        if self.blocks == NULL or self.lines == NULL:
            raise MemoryError()
        with nogil:
            for at in range(<size_t>self.size):
                own, lane = self.blocks + at // SEARCHES, at % SEARCHES
                self.lines[at] = Line(at, 0, lows[at], highs[at])
                own.rise[lane], own.run[lane], own.sign[lane] = slopes[at], 1, signs[at]
                begin(own, lane, self.lines + at, places[at], is_bracketed)

    def __dealloc__(self):
        free(self.blocks)
        free(self.lines)

    def advance(self, const double[::1] values, double[::1] along, double[::1] places, double bend, double last_step):
        """Given the `values` at `along` and `places`, move those on. The result is the number of lines that go on."""
        cdef Py_ssize_t lane, size, start = 0, count = 0
        cdef double given[SEARCHES]
        cdef Searches* own = self.blocks
        cdef Line* line
        if not values.shape[0] == along.shape[0] == places.shape[0] == self.size:
            raise ValueError("each search needs a value and a place")
        with nogil:
            while start < self.size:
                size = min(<Py_ssize_t>SEARCHES, self.size - start)
                memcpy(given, &values[start], size * sizeof(double))
                for lane in range(size, SEARCHES):
                    given[lane] = NAN
                advance_searches(own, given, bend, last_step)
                for lane in range(size):
                    line = self.lines + start + lane
                    if not own.is_open[lane] and line.row < self.roots.shape[0]:
                        self.roots[line.row, line.column] = own.root[lane]
                        line.row += 1
                        if line.row < self.roots.shape[0]:
                            along[start + lane] = self.along[line.row, line.column]
                            begin(own, lane, line, self.foreseen(line, own.place[lane]), False)
                    count += line.row < self.roots.shape[0]
                memcpy(&places[start], own.place, size * sizeof(double))
                own, start = own + 1, start + SEARCHES
        return count

    cdef inline double foreseen(self, const Line* line, double last_place) noexcept nogil:
        """By the parabola through the last three roots, or with fewer if some are missing."""
        cdef double last = self.roots[line.row - 1, line.column]
        cdef double before = self.roots[line.row - 2, line.column] if line.row > 1 else NAN
        cdef double found = 3 * (last - before) + (self.roots[line.row - 3, line.column] if line.row > 2 else NAN)
        found = found if isfinite(found) else 2 * last - before
        found = found if isfinite(found) else last_place
        return min(max(found, line.least), line.most)

    def drop_ended(self, Py_ssize_t[::1] kept):
        """The lines that go on move to the front. `kept` gets the places that they had."""
        cdef size_t at, field, count = 0
        cdef const double* source
        cdef double* target
        with nogil:
            for at in range(<size_t>self.size):
                if self.lines[at].row < self.roots.shape[0]:
                    source = <const double*>(self.blocks + at // SEARCHES) + at % SEARCHES
                    target = <double*>(self.blocks + count // SEARCHES) + count % SEARCHES
                    for field in range(sizeof(Searches) // sizeof(double) // SEARCHES):
                        target[field * SEARCHES] = source[field * SEARCHES]
                    self.lines[count], kept[count] = self.lines[at], at
                    count += 1
        self.size = count


cdef inline void begin(Searches* own, size_t lane, const Line* line, double place, bint is_bracketed) noexcept nogil:
    own.place[lane], own.low[lane], own.high[lane], own.steps[lane] = place, line.least, line.most, 0
    own.low_known[lane] = own.high_known[lane] = is_bracketed
    own.last_place[lane] = own.last_value[lane] = NAN
    own.is_open[lane] = 1


cdef struct End:
    # The normal mass above a place is `whole` + `part`, in which the nearer tail keeps its digits.
    double whole, part


cdef inline End end_at(double place, double tail) noexcept nogil:
    return End(place < 0, place if isnan(place) else (-tail if place < 0 else tail) * (fabs(place) < FARTHEST))


cdef inline double mass_between(End low, End high) noexcept nogil:
    return (low.whole - high.whole) + (low.part - high.part)


cdef double level_within(
    const End* ends, const int8_t* is_allowed, Py_ssize_t count, double total, End own
) noexcept nogil:
    """The place that splits the allowed mass as `own` splits the whole, as its nearer tail: negative if low."""
    cdef bint is_low = own.whole > 0
    cdef Py_ssize_t at, turn, last = 0
    cdef double mass = 0, left = fabs(own.part) * total, below, above
    for turn in range(count):
        at = turn if is_low else count - 1 - turn
        if is_allowed[at] and mass_between(ends[at], ends[at + 1]) > 0:
            left -= mass
            mass, last = mass_between(ends[at], ends[at + 1]), at
            if left <= mass:
                break
    below = mass_between(End(1, 0), ends[last]) + (left if is_low else mass - left)
    above = mass_between(ends[last + 1], End(0, 0)) + (mass - left if is_low else left)
    return copysign(min(below, above), below - above)


def weigh_stretches(
    const double[:, ::1] roots, const int8_t[:, :] is_allowed, const double[::1] scores, double[::1] totals,
    double[::1] levels,
):
    """The normal mass of the stretches that are allowed: before, between and after each column's ascending `roots`.

    If there are `scores`, each picks a place there. `levels` gets its nearer tail, which is negative for the lower.
    """
    cdef Py_ssize_t row, lane, size, start = 0, count = roots.shape[0]
    cdef bint picks = scores is not None
    cdef double sizes[SEARCHES]
    cdef double heights[SEARCHES]
    cdef double total
    cdef const double* places
    cdef End own
    cdef double* tails = <double*>calloc((count + 1) * SEARCHES, sizeof(double))
    cdef End* ends = <End*>calloc(count + 2, sizeof(End))
    cdef int8_t* allowed = <int8_t*>calloc(count + 1, 1)
    try:
        if tails == NULL or ends == NULL or allowed == NULL:
            raise MemoryError()
        with nogil:
            ends[0] = End(1, 0)
            while start < totals.shape[0]:
                size = min(<Py_ssize_t>SEARCHES, totals.shape[0] - start)
                for row in range(count + picks):
                    places = &roots[row, start] if row < count else &scores[start]
                    for lane in range(size):
                        sizes[lane] = min(fabs(places[lane]), FARTHEST)
                    normal_tails(size, sizes, tails + row * SEARCHES, heights)
                for lane in range(size):
                    total = 0
                    for row in range(count + 1):
                        if row < count:
                            ends[row + 1] = end_at(roots[row, start + lane], tails[row * SEARCHES + lane])
                        allowed[row] = is_allowed[row, start + lane]
                        total += allowed[row] * mass_between(ends[row], ends[row + 1])
                    totals[start + lane] = total
                    if picks:
                        own = end_at(scores[start + lane], tails[count * SEARCHES + lane])
                        levels[start + lane] = level_within(ends, allowed, count + 1, total, own)
                start += SEARCHES
    finally:
        free(tails)
        free(ends)
        free(allowed)
