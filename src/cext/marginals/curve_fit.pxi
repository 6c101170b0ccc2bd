# Fitting the pieces of a curve to the cumulated masses at its knots.

cdef struct Knot:
    double x, below, above
    double mass, rise  # of the cell on the right; `rise` is its change in log odds
    double left_slope, right_slope  # of the log odds against x
    bint is_break

cdef struct Bulk:
    double low, high  # the bounds
    double lower_quartile, median, upper_quartile

cdef struct Slope:
    double power, bend  # of the log tail mass against the log distance, at a knot
    double secant  # its mean over a stretch just inside the knot
    double limit, lag_weight  # for a shifted power law: the slope far out, and what a lag of 1 adds to the secant

# A tail that falls faster than this power adds next to nothing to a variance, so its model hardly matters.
cdef double HEAVY_POWER = 8
# Tail masses under these may hold what was truncated or lumped upstream. A power law needs the cleaner start.
cdef double POWER_LAW_FLOOR = 1e-9, CURVED_FLOOR = 1e-11
# Cells that reach past the first were laid out to follow a moment, and are trusted further by up to the second.
cdef double DEEP_FLOOR = 1e-22, DEEP_GAIN = 1e-6
# A pole this many widths away stands for none: the axis is then as good as linear.
cdef double NO_POLE = 1e6
# A slope is measured over stretches in which the tail's mass grows by this factor, enough to be steady.
cdef double STRETCH = 20
# A cell with this many times the mass sought is the edge of a cliff, and no part of the tail.
cdef double CLIFF = 1e4
# A slope this near, relatively, to a proved index is that index. An unproved one is lowered by its usual error.
cdef double SAME_INDEX = 0.05, SLOPE_ERROR = 0.03
# As shares of a lognormal's bend: a tail with more than the first is curved, and is continued with at least the second.
cdef double CURVED = 0.4, LEAST_BEND = 0.7
# A shifted power law's slope is within this share of its limit wherever it is believed to be one.
cdef double MOST_LAG = 0.1
# Secants are extrapolated only from neighbours this much further out than the last, and as logs if they vary so much.
cdef double APART = 1.1, UNEVEN = 1.5


cdef inline double tail_mass(const Knot* knot, int sign) noexcept nogil:
    return knot.above if sign > 0 else knot.below


cdef inline double cell_density(const Knot* knot) noexcept nogil:
    return knot.mass / (knot[1].x - knot.x)


cdef inline double far_pole(const Bulk* bulk, int sign) noexcept nogil:
    """The point from which a tail's distances are measured: the opposite bound, unless that is far away."""
    cdef double pole = bulk.median - 2 * sign * (bulk.upper_quartile - bulk.lower_quartile)
    return max(pole, bulk.low) if sign > 0 else min(pole, bulk.high)


cdef Pair poles_at(const Bulk* bulk, Pair poles, double x) noexcept nogil:
    if x >= bulk.upper_quartile:
        poles.first = max(poles.first, far_pole(bulk, 1))
    elif x <= bulk.lower_quartile:
        poles.second = min(poles.second, far_pole(bulk, -1))
    if isinf(poles.first) and isinf(poles.second):
        poles.first = x - NO_POLE * (bulk.upper_quartile - bulk.lower_quartile)
    return poles


cdef double knot_slope(const Knot* knots, Py_ssize_t at, Py_ssize_t first, Py_ssize_t last, Pair poles) noexcept nogil:
    """Extrapolate the secants to four neighbours in the segment, down to no distance."""
    cdef double[4] distances
    cdef double[4] secants
    cdef double[2] risen = [0, 0]
    cdef double[2] reached = [0, 0]
    cdef Py_ssize_t[2] index = [at, at]
    cdef int count = 0, side, other, turn = 0
    cdef double x = knots[at].x, distance, weight, least = INFINITY, most = 0, slope = 0, steepest = 0, flattest
    cdef bint is_open, geometric
    while count < 4 and turn < 12:
        side = turn & 1
        turn += 1
        if side:
            is_open = index[1] < last and knots[index[1] + 1].x < poles.second
        else:
            is_open = index[0] > first and knots[index[0] - 1].x > poles.first
        if not is_open:
            continue
        index[side] += 2 * side - 1
        risen[side] += knots[index[side] - side].rise
        distance = stretch(min(x, knots[index[side]].x), max(x, knots[index[side]].x), poles.first, poles.second)
        # Two neighbours at nearly one place would amplify any noise in the masses.
        if not distance > APART * reached[side]:
            continue
        distances[count] = distance if side else -distance
        secants[count] = max(risen[side] / distance, 1e-300)
        if reached[side] == 0:
            least, most = min(least, secants[count]), max(most, secants[count])
        reached[side] = distance
        count += 1
    if count == 0:
        return 0
    flattest = least
    for side in range(count):
        steepest, flattest = max(steepest, secants[side]), min(flattest, secants[side])
    # Where the density changes by a large factor, its logarithm is the smoother.
    geometric = steepest > UNEVEN * flattest and first < at < last
    for side in range(count):
        weight = log(secants[side]) if geometric else secants[side]
        for other in range(count):
            if other != side:
                weight *= distances[other] / (distances[other] - distances[side])
        slope += weight
    if geometric:
        slope = exp(slope)
    # These calibrated bounds keep jagged masses from giving a spike or a hole. An end has less to go on.
    if reached[0] > 0 and reached[1] > 0:
        slope = clip(slope, least / 4, 1.5 * most)
    else:
        slope = clip(slope, least / 64, 4 * most)
    return slope * stretch_rate(x, poles.first, poles.second)


cdef Pair segment_poles(const Knot* knots, Py_ssize_t first, Py_ssize_t last, const Bulk* bulk) noexcept nogil:
    """A density that jumps up from almost nothing acts on the log odds like a bound just outside the jump."""
    cdef Pair poles = Pair(bulk.low, bulk.high)
    cdef const Knot* cell = &knots[first]
    cdef double pole
    if last - first < 2:
        return poles
    if cell.is_break and cell.below < 2 * cell.mass and cell_density(cell + 1) < 1.5 * cell_density(cell):
        pole = cell.x - max(cell.below / cell_density(cell), 4 * DBL_EPSILON * fabs(cell.x))
        poles.first = max(poles.first, pole)
    cell = &knots[last - 1]
    if cell[1].is_break and cell[1].above < 2 * cell.mass and cell_density(cell - 1) < 1.5 * cell_density(cell):
        pole = cell[1].x + max(cell[1].above / cell_density(cell), 4 * DBL_EPSILON * fabs(cell[1].x))
        poles.second = min(poles.second, pole)
    return poles


cdef void fit_segment(Knot* knots, Piece* cells, Py_ssize_t first, Py_ssize_t last, const Bulk* bulk) noexcept nogil:
    """Fit the cells between two knots, with no break or gap between them."""
    cdef Pair outer = segment_poles(knots, first, last, bulk), poles
    cdef Py_ssize_t at
    cdef Piece* cell
    cdef double slope
    if last - first == 1 and knots[first].is_break and knots[last].is_break:
        return
    for at in range(first, last + 1):
        slope = knot_slope(knots, at, first, last, poles_at(bulk, outer, knots[at].x))
        if at > first or not knots[at].is_break:
            knots[at].left_slope = slope
        if at < last or not knots[at].is_break:
            knots[at].right_slope = slope
    for at in range(first, last):
        cell = &cells[at]
        poles = poles_at(bulk, outer, cell.start if cell.start >= bulk.median else cell.end)
        if not poles.first < cell.start or not cell.end < poles.second:
            poles = Pair(max(outer.first, cell.start - NO_POLE * (cell.end - cell.start)), outer.second)
        cell.low, cell.high = poles.first, poles.second
        cell.span = stretch(cell.start, cell.end, cell.low, cell.high)
        cell.rise = knots[at].rise
        cell.growth = cell.mass / (cell.below * cell.above)
        slope = cell.rise / cell.span
        cell.first = knots[at].right_slope / stretch_rate(cell.start, cell.low, cell.high) / slope
        cell.last = knots[at + 1].left_slope / stretch_rate(cell.end, cell.low, cell.high) / slope
        if cell.rise > 0 and 0 < cell.span < 700 and cell.first + cell.last < 1e100:
            cell.kind = SMOOTH


cdef Py_ssize_t knot_inside(
    const Knot* knots, Py_ssize_t at, Py_ssize_t stop, int sign, double mass
) noexcept nogil:
    """The outermost knot from `at` inwards with this much mass beyond it, or else `stop`."""
    while at != stop and tail_mass(&knots[at], sign) < mass:
        at -= sign
    return at


cdef Py_ssize_t tail_start(const Knot* knots, Py_ssize_t at, Py_ssize_t stop, int sign, double mass) noexcept nogil:
    """As `knot_inside`, but it stops short of a cliff."""
    cdef Py_ssize_t found = knot_inside(knots, at, stop, sign, mass)
    return found + sign if found != at and tail_mass(&knots[found], sign) > CLIFF * mass else found


cdef Slope measure_tail(const Knot* knots, Py_ssize_t at, Py_ssize_t stop, int sign, double pole) noexcept nogil:
    """Measure over two stretches inside `at`, each long enough to be steady. NaN if there is no room."""
    cdef Py_ssize_t middle = knot_inside(knots, at, stop, sign, STRETCH * tail_mass(&knots[at], sign))
    cdef Py_ssize_t inner = knot_inside(knots, middle, stop, sign, STRETCH * tail_mass(&knots[middle], sign))
    cdef double near = log1p((knots[at].x - knots[middle].x) / (knots[middle].x - pole))
    cdef double far = log1p((knots[middle].x - knots[inner].x) / (knots[inner].x - pole))
    cdef double secant = log(tail_mass(&knots[middle], sign) / tail_mass(&knots[at], sign)) / near
    cdef double change = secant - log(tail_mass(&knots[inner], sign) / tail_mass(&knots[middle], sign)) / far
    cdef double bend = clip(change / (near + far), 0, INFINITY), weight = expm1(near) / near
    cdef double rest = change * weight / (exp(near) * expm1(far) / far - weight)
    return Slope(secant + bend * near, bend, secant, secant + (rest if fabs(rest) < SAME_INDEX * secant else 0), weight)


cdef inline double lognormal_bend(double power, double mass) noexcept nogil:
    """A lognormal tail is about the heaviest with every moment."""
    return power * power / (4 * max(-log(mass), 1.0))


cdef inline bint is_plateau(Slope slope, double mass) noexcept nogil:
    """Whether a tail with every moment is flat only for a while, before a rare mode or over noise."""
    # A lognormal has a slope under 0.5 only with a sigma over 12, and one that could hide a variance bends as one does.
    if slope.secant < 0.5:
        return True
    return slope.secant < 2.1 and not 0.2 < slope.bend / lognormal_bend(slope.power, mass) < 4


cdef Py_ssize_t fit_endless_tail(
    Piece* tail, const Knot* knots, Py_ssize_t at, Py_ssize_t middle, const Bulk* bulk, double index, double margin,
    double* order,
) noexcept nogil:
    """Return the knot where the tail takes over, and set the `order` from which moments diverge."""
    cdef int sign = <int>tail.sign
    cdef double pole = far_pole(bulk, sign), least = tail_mass(&knots[at], sign)
    cdef double scale = margin * (least / DEEP_FLOOR * DEEP_GAIN if least < DEEP_FLOOR else 1)
    cdef Py_ssize_t anchor = tail_start(knots, at, middle, sign, max(scale * POWER_LAW_FLOOR, margin * least))
    cdef Slope slope = measure_tail(knots, anchor, middle, sign, pole)
    cdef double usual_bend = lognormal_bend(slope.power, tail_mass(&knots[anchor], sign))
    cdef bint curved = isinf(index) or slope.bend > CURVED * usual_bend
    if not 0 < slope.secant < INFINITY or (isinf(index) and is_plateau(slope, tail_mass(&knots[anchor], sign))):
        slope, curved = Slope(HEAVY_POWER, 0, HEAVY_POWER, HEAVY_POWER, 1), True
    if fabs(slope.secant - index) <= SAME_INDEX * index < INFINITY:
        order[0], curved = index, False
    else:
        order[0] = max(index, min(slope.secant, slope.limit) - SLOPE_ERROR)
    if slope.secant >= HEAVY_POWER:
        anchor = at
    elif curved:
        anchor = tail_start(knots, at, middle, sign, max(scale * CURVED_FLOOR, margin * least))
    if curved or slope.secant >= HEAVY_POWER:
        # Noise may flatten the last cells, so the tail is no heavier there than further in.
        tail.power = slope.power
        slope = measure_tail(knots, anchor, middle, sign, pole)
        if tail.power < slope.power < INFINITY:
            tail.power, tail.bend = slope.power, slope.bend
        if curved:
            tail.bend = max(tail.bend, LEAST_BEND * lognormal_bend(tail.power, tail_mass(&knots[anchor], sign)))
    else:
        tail.power = index if slope.limit < 1.002 * index else slope.limit
        tail.lag = (slope.secant - tail.power) / slope.lag_weight
        tail.lag = clip(tail.lag, -MOST_LAG * tail.power, MOST_LAG * tail.power)
    tail.reach = fabs(knots[anchor].x - pole)
    return anchor


cdef void fit_bounded_tail(Piece* tail, const Knot* knot, bint has_neighbour) noexcept nogil:
    """Continue the density at the knot to a power law at the bound. With no smooth neighbour, it is uniform."""
    cdef int sign = <int>tail.sign
    cdef double slope = knot.right_slope if sign > 0 else knot.left_slope, width, secant, shortfall
    tail.reach, tail.power = fabs(tail.end - tail.start), 1
    if not has_neighbour or not slope > 0:
        return
    width = log1p(fabs(knot.x - knot[-sign].x) / tail.reach)
    secant = log1p(((knot - 1).mass if sign > 0 else knot.mass) / tail.mass) / width
    if not secant > 0:
        return
    # Jagged masses must not put a spike, or a hole, at the bound.
    slope = clip(slope * tail_mass(knot, -sign) * tail.reach, secant / 1.3, secant * 2)
    shortfall = slope - secant
    tail.power = slope + shortfall / (expm1(width) / width - 1)
    if not tail.power < 1.5 * slope:
        tail.power, tail.bend = slope, clip(shortfall / width, 0, slope * slope)
        return
    # A density that is finite and not zero at the bound is by far the commonest case.
    tail.power = 1 if fabs(tail.power - 1) < 0.02 + 0.3 * tail.mass else max(tail.power, slope / 2)
    tail.lag = slope - tail.power
