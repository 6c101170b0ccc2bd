"""A smooth, monotone distribution function through the masses of cells, its mixture with point masses, and the
distance between two such mixtures.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, ceil, exp, expm1, fabs, isfinite, isinf, isnan, log, log1p, sqrt
from libc.stdlib cimport calloc, free

include "rounding.pxi"
include "curve_piece.pxi"
include "curve_fit.pxi"

# Knots with less beyond them are dropped, since products of two such masses must not underflow.
cdef double NEGLIGIBLE = 1e-120
# Mass plainly stops at an edge if the last cell holds more than the first, or one before empty cells the second.
cdef double FULL_END = 2e-3, FULL_BEFORE_GAP = 1e-9
# Probabilities this near, relative to their size, are one level: the quantile at the CDF of x is x.
cdef double SAME_LEVEL = 1e-14


cdef void cumulate(Knot* knots, Py_ssize_t cells, double under, double over) noexcept nogil:
    """Normalise, and add up from each end so that both tails keep their relative accuracy."""
    cdef double total = under + over
    cdef Py_ssize_t at
    for at in range(cells):
        total += knots[at].mass
    knots[0].below, knots[cells].above = under / total, over / total
    for at in range(cells):
        knots[at].mass /= total
        knots[at + 1].below = knots[at].below + knots[at].mass
    for at in range(cells - 1, -1, -1):
        knots[at].above = knots[at + 1].above + knots[at].mass
        knots[at].rise = log1p(knots[at].mass / (knots[at].below * knots[at + 1].above))
        if knots[at].mass == 0:
            knots[at].is_break = knots[at + 1].is_break = True


cdef Py_ssize_t outer_knot(const Knot* knots, Py_ssize_t at, int sign, double* bound) noexcept nogil:
    """The outermost knot with mass beyond it. The bound moves in to an edge where the mass plainly stops."""
    cdef Py_ssize_t edge = at
    while not (tail_mass(&knots[at], sign) > NEGLIGIBLE and sign * knots[at].x < sign * bound[0]):
        if tail_mass(&knots[at], -sign) == 0:
            break
        at -= sign
    if at != edge and tail_mass(&knots[at + sign], sign) == 0:
        if tail_mass(&knots[at], sign) > (FULL_END if at + sign == edge else FULL_BEFORE_GAP):
            bound[0] = knots[at + sign].x
    return at


cdef double rough_quantile(const Knot* knots, Py_ssize_t cells, double level) noexcept nogil:
    cdef Py_ssize_t at = 0
    while at < cells - 1 and knots[at + 1].below < level:
        at += 1
    return knots[at].x + clip((level - knots[at].below) / knots[at].mass, 0, 1) * (knots[at + 1].x - knots[at].x)


cdef class Curve:
    """The arguments are those of `from_cells`, with some mass. A lattice is the integers, with edges at halves.

    A `margin` over 1 starts the models of heavy tails further in, which shows how much they matter.
    """

    cdef Piece* pieces
    cdef Py_ssize_t count
    cdef bint lattice
    cdef readonly double low, high, mean, variance
    #: The orders from which moments diverge in each tail.
    cdef readonly double lower_order, upper_order
    #: What the tail models add to the mean absolute deviation and to the variance.
    cdef readonly double tail_deviation, tail_variance

    def __cinit__(
        self, const double[::1] edges, const double[::1] masses, const double[::1] breaks, (double, double) support,
        (double, double) tail_index, (double, double) beyond, bint lattice, double margin=1,
    ):
        cdef Py_ssize_t cells = masses.shape[0], at, known = 0
        if cells < 1 or edges.shape[0] != cells + 1:
            raise ValueError("there must be one edge more than there are masses")
        cdef Knot* knots = <Knot*>calloc(cells + 1, sizeof(Knot))
        self.pieces = <Piece*>calloc(cells + 2, sizeof(Piece))
        if knots == NULL or self.pieces == NULL:
            free(knots)
            raise MemoryError()
        self.low, self.high = support
        self.lattice = lattice
        self.lower_order = self.upper_order = INFINITY
        with nogil:
            for at in range(cells + 1):
                knots[at].x = edges[at]
                knots[at].mass = clip(masses[at], 0, INFINITY) if at < cells else 0
                while known < breaks.shape[0] and breaks[known] <= edges[at]:
                    knots[at].is_break |= breaks[known] == edges[at]
                    known += 1
            cumulate(knots, cells, max(beyond[0], 0.0), max(beyond[1], 0.0))
            self.fit(knots, cells, tail_index[0], tail_index[1], margin)
            self.integrate()
        free(knots)

    def __dealloc__(self):
        free(self.pieces)

    cdef void fit(
        self, Knot* knots, Py_ssize_t cells, double lower_index, double upper_index, double margin
    ) noexcept nogil:
        cdef Py_ssize_t first = outer_knot(knots, 0, -1, &self.low), last = outer_knot(knots, cells, 1, &self.high)
        cdef Py_ssize_t at, start, middle
        cdef Piece lower = self.pieces[0], upper = self.pieces[0]
        cdef Piece* cell
        cdef Bulk bulk
        if first > last:
            self.count, cell = 1, self.pieces
            self.low, self.high = knots[last].x, knots[first].x
            cell.start, cell.end, cell.sign, cell.mass = self.low, self.high, 1, 1
            return
        bulk = Bulk(
            self.low, self.high, rough_quantile(knots, cells, 0.25), rough_quantile(knots, cells, 0.5),
            rough_quantile(knots, cells, 0.75),
        )
        middle = knot_inside(knots, first, last, -1, 0.5)
        lower.kind, lower.sign, lower.end = TAIL, -1, self.low
        upper.kind, upper.sign, upper.end = TAIL, 1, self.high
        if isinf(self.low):
            first = fit_endless_tail(&lower, knots, first, middle, &bulk, lower_index, margin, &self.lower_order)
        if isinf(self.high):
            last = fit_endless_tail(&upper, knots, last, middle, &bulk, upper_index, margin, &self.upper_order)
        knots += first
        cells = last - first
        start = 0
        for at in range(cells):
            cell = &self.pieces[at + 1]
            cell.start, cell.end, cell.sign = knots[at].x, knots[at + 1].x, 1
            cell.below, cell.above, cell.mass = knots[at].below, knots[at + 1].above, knots[at].mass
            if knots[at + 1].is_break or at == cells - 1:
                fit_segment(knots, self.pieces + 1, start, at + 1, &bulk)
                start = at + 1
        lower.start, lower.mass, lower.above = knots[0].x, knots[0].below, knots[0].above
        upper.start, upper.mass, upper.below = knots[cells].x, knots[cells].above, knots[cells].below
        if isfinite(self.low):
            fit_bounded_tail(&lower, knots, cells > 0)
        if isfinite(self.high):
            fit_bounded_tail(&upper, knots + cells, cells > 0)
        self.count = cells + 2
        self.pieces[0], self.pieces[cells + 1] = lower, upper

    cdef void integrate(self) noexcept nogil:
        # Moments about the median do not cancel, however far from zero it lies.
        cdef double centre = self.quantile_at(0.5, False), area = 0, first = 0, second = 0, offset, square
        cdef double order = min(self.lower_order, self.upper_order)
        cdef Py_ssize_t at
        cdef Piece* piece
        cdef Pair inner
        for at in range(self.count - 1, -1, -1):
            piece = &self.pieces[at]
            piece.area = area
            inner = areas(piece, piece.start, piece.end, self.lattice) if piece.mass > 0 else Pair(0, 0)
            if at == self.count - 1:
                area = INFINITY if self.upper_order <= 1 else piece.mass * inner.first
            else:
                area += piece.mass * inner.first + piece.above * (piece.end - piece.start)
            offset = piece.start - centre
            first += piece.mass * (offset + piece.sign * inner.first)
            square = piece.mass * (offset * (offset + 2 * piece.sign * inner.first) + inner.second)
            second += square
            if isinf(piece.end):
                self.tail_deviation += piece.mass * inner.first
                self.tail_variance += square
        if order > 1:
            self.mean = centre + first
            self.variance = max(second + 0.25 * self.lattice - first * first, 0.0) if order > 2 else INFINITY
        elif max(self.lower_order, self.upper_order) <= 1:
            self.mean = self.variance = NAN
        else:
            self.mean, self.variance = INFINITY if self.upper_order <= 1 else -INFINITY, INFINITY

    cdef const Piece* piece_at(self, double x) noexcept nogil:
        cdef Py_ssize_t left = 0, right = self.count - 1, middle
        while left < right:
            middle = (left + right + 1) // 2
            if self.pieces[middle].start <= x:
                left = middle
            else:
                right = middle - 1
        return &self.pieces[left]

    cdef Pair tails_at(self, double x) noexcept nogil:
        cdef const Piece* piece = self.piece_at(x)
        cdef Pair split = shares(piece, x)
        if piece.sign < 0:
            split = Pair(split.second, split.first)
        split = Pair(piece.below + piece.mass * split.first, piece.above + piece.mass * split.second)
        return Pair(split.first, 1 - split.first) if split.first < 0.5 else Pair(1 - split.second, split.second)

    cdef double quantile_at(self, double level, bint upper) noexcept nogil:
        cdef Py_ssize_t left = 0, right = self.count - 1, middle
        cdef double slack = SAME_LEVEL * level, before, after, x, left_edge
        cdef const Piece* piece
        if level > 0.5:
            level, upper, slack = 1 - level, not upper, SAME_LEVEL * (1 - level) + DBL_EPSILON * (level < 1)
        # The slack keeps a level that is meant to lie on a step or a gap at its left end.
        while left < right:
            middle = (left + right) // 2
            piece = &self.pieces[middle]
            if (piece.above <= level + slack) if upper else (piece.below + piece.mass >= level - slack):
                right = middle
            else:
                left = middle + 1
        piece = &self.pieces[left]
        if self.lattice:
            level += slack if upper else -slack
        before = clip((level - (piece.above if upper else piece.below)) / piece.mass, 0, 1)
        after = 1 - before
        if upper != (piece.sign < 0):
            before, after = after, before
        x = place(piece, before, after)
        if self.lattice:
            left_edge = min(piece.start, piece.end)
            return max(ceil(x - 0.5 - 1e-9 - 2 * DBL_EPSILON * min(fabs(x), 1e14)), left_edge + 0.5) + 0.0
        return x

    cdef double excess_at(self, double x) noexcept nogil:
        cdef const Piece* piece = self.piece_at(x)
        cdef double inside
        if self.upper_order <= 1:
            return INFINITY
        if piece.sign < 0:
            inside = areas(piece, piece.start, max(x, piece.end), self.lattice).first
            return piece.area + (piece.start - x) - piece.mass * inside
        if x >= piece.end:
            return 0
        inside = areas(piece, max(x, piece.start), piece.end, self.lattice).first
        if piece.kind == TAIL:
            return piece.mass * inside
        return piece.area + piece.above * (piece.end - x) + piece.mass * inside + max(piece.start - x, 0.0)

    cdef double density_at(self, double x) noexcept nogil:
        cdef const Piece* piece = self.piece_at(x)
        return piece.mass * share_density(piece, x) if self.low <= x <= self.high else 0


include "curve_mixture.pxi"
include "curve_norm.pxi"
