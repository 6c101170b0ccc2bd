# One piece of a curve: how its mass is spread between its two ends.
#
# In a SMOOTH cell the log odds of the CDF is a monotone rational quadratic (Gregory and Delbourgo) in
# u = log((x - low) / (high - x)). Power laws, near a bound or far out, are straight lines on those axes.
# In a TAIL, the share beyond depth v is exp(-(power v + bend v^2 + lag (1 - exp(-v)))), where v is the log of
# the distance from a pole, over that of the tail's start.

cdef enum Kind:
    FLAT
    SMOOTH
    TAIL

cdef struct Piece:
    Kind kind
    double start, end  # in the lower tail, `start` is the right end
    double sign  # of end - start
    double below, above, mass  # the mass under, over and in the piece
    double area  # under the survival function, right of the piece
    double low, high, span, rise, growth  # SMOOTH: the poles; the change in u and in log odds; expm1(rise)
    double first, last  # SMOOTH: the slopes at the ends, over the secant's
    double reach, power, bend, lag  # TAIL: `reach` is the distance from `start` to the pole

cdef struct Pair:
    double first, second

cdef enum:
    ORDER = 5
    # So many lattice points at each end of a cell are summed one by one, and the smooth rest is integrated.
    EXACT_POINTS = 24

# Gauss and Legendre's rule of 5 points on [0, 1], then their rule of 3, which is enough for a mild cell.
cdef double[8] NODES = [
    0.046910077030668, 0.2307653449471585, 0.5, 0.7692346550528415, 0.953089922969332,
    0.1127016653792583, 0.5, 0.8872983346207417,
]
cdef double[8] WEIGHTS = [
    0.1184634425280945, 0.2393143352496832, 0.2844444444444444, 0.2393143352496832, 0.1184634425280945,
    0.2777777777777778, 0.4444444444444444, 0.2777777777777778,
]


cdef inline double clip(double value, double low, double high) noexcept nogil:
    """NaN becomes `low`."""
    return high if value > high else value if value > low else low


cdef inline double stretch(double left, double right, double low, double high) noexcept nogil:
    """u(right) - u(left), without cancellation. One pole may be infinite."""
    cdef double lower = (right - left) / (left - low), upper = (right - left) / (high - right)
    return log1p(lower + upper + lower * upper)


cdef inline double stretch_rate(double x, double low, double high) noexcept nogil:
    return 1 / (x - low) + 1 / (high - x)


cdef inline double cell_offset(const Piece* cell, double t) noexcept nogil:
    """The distance from the cell's start at which a share `t` of its span in u has passed."""
    cdef double grown = expm1(t * cell.span)
    return grown / (1 / (cell.start - cell.low) + (1 + grown) / (cell.high - cell.start))


cdef inline double cell_position(const Piece* cell, double x) noexcept nogil:
    return clip(stretch(cell.start, x, cell.low, cell.high) / cell.span, 0, 1)


cdef inline Pair cell_shares(const Piece* cell, double t) noexcept nogil:
    cdef double cross = t * (1 - t)
    cdef double risen = (t * t + cell.first * cross) / (1 + (cell.first + cell.last - 2) * cross)
    cdef double grown = expm1(cell.rise * risen)
    cdef double scale = 1 / (cell.growth * (1 + cell.below * grown))
    return Pair(grown * (1 + cell.below * cell.growth) * scale, max(cell.growth - grown, 0.0) * scale)


cdef inline double tail_depth(const Piece* tail, double x) noexcept nogil:
    if isinf(tail.end):
        return log1p(fabs(x - tail.start) / tail.reach)
    return max(log(tail.reach / fabs(tail.end - x)), 0.0)


cdef inline double tail_decay(const Piece* tail, double depth) noexcept nogil:
    cdef double decay = depth * (tail.power + tail.bend * depth)
    return decay if tail.lag == 0 else decay - tail.lag * expm1(-depth)


cdef inline double tail_rate(const Piece* tail, double depth) noexcept nogil:
    return tail.power + 2 * tail.bend * depth + tail.lag * exp(-depth)


cdef Pair shares(const Piece* piece, double x) noexcept nogil:
    """The shares of the piece's mass before and after x, going from `start` to `end`."""
    cdef double decay
    if piece.sign * x >= piece.sign * piece.end:
        return Pair(1, 0)
    if piece.sign * x <= piece.sign * piece.start:
        return Pair(0, 1)
    if piece.kind == SMOOTH:
        return cell_shares(piece, cell_position(piece, x))
    if piece.kind == FLAT:
        return Pair((x - piece.start) / (piece.end - piece.start), (piece.end - x) / (piece.end - piece.start))
    decay = tail_decay(piece, min(tail_depth(piece, x), 1e4))
    return Pair(-expm1(-decay), exp(-decay))


cdef double share_density(const Piece* piece, double x) noexcept nogil:
    cdef double t, cross, slope, depth
    cdef Pair split
    if piece.kind == FLAT:
        return 1 / (piece.end - piece.start)
    if piece.kind == SMOOTH:
        t = cell_position(piece, x)
        cross = t * (1 - t)
        slope = piece.last * t * t + 2 * cross + piece.first * (1 - t) * (1 - t)
        slope *= piece.rise / piece.span / (1 + (piece.first + piece.last - 2) * cross) ** 2
        split = cell_shares(piece, t)
        slope *= (piece.below + piece.mass * split.first) * (piece.above + piece.mass * split.second) / piece.mass
        return slope * stretch_rate(x, piece.low, piece.high)
    if isinf(x) or piece.sign * x > piece.sign * piece.end:
        return 0
    if x == piece.end:
        if piece.bend > 0 or piece.power > 1:
            return 0
        return exp(-piece.lag) / piece.reach if piece.power == 1 else INFINITY
    depth = min(tail_depth(piece, x), 1e4)
    return tail_rate(piece, depth) / piece.reach * exp(
        (-depth if isinf(piece.end) else depth) - tail_decay(piece, depth)
    )


cdef double tail_place(const Piece* tail, double after) noexcept nogil:
    cdef double decay = -log(after), depth, change
    if after <= 0:
        return tail.end
    depth = 2 * decay / (tail.power + sqrt(tail.power * tail.power + 4 * tail.bend * decay))
    for _ in range(60 if tail.lag != 0 else 0):
        change = (tail_decay(tail, depth) - decay) / tail_rate(tail, depth)
        depth = max(depth - change, 0.0)
        if fabs(change) <= 1e-14 * depth:
            break
    if isinf(tail.end):
        return tail.start + tail.sign * tail.reach * expm1(depth)
    if depth < 0.5:
        return tail.start - tail.sign * tail.reach * expm1(-depth)
    return tail.end - tail.sign * tail.reach * exp(-depth)


cdef double place(const Piece* piece, double before, double after) noexcept nogil:
    """The inverse of `shares`."""
    cdef double risen, middle, t
    if piece.kind == TAIL:
        return tail_place(piece, after)
    if before <= 0 or after <= 0:
        return piece.start if before <= 0 else piece.end
    if piece.kind == FLAT:
        return piece.start + before * (piece.end - piece.start)
    risen = clip(log1p(before * piece.growth / (1 + after * piece.below * piece.growth)) / piece.rise, 0, 1)
    # The odds t / (1 - t) solve a quadratic.
    middle = piece.first * (1 - risen) - piece.last * risen
    t = sqrt(middle * middle + 4 * risen * (1 - risen))
    t = 2 * risen / (2 * risen + middle + t) if middle > 0 else (t - middle) / (t - middle + 2 * (1 - risen))
    return clip(piece.start + cell_offset(piece, t), piece.start, piece.end)


cdef Pair cell_areas(const Piece* cell, double x) noexcept nogil:
    cdef double origin = cell_position(cell, x) if x > cell.start else 0, t, offset, value
    cdef double roughness = max(max(cell.rise, 2 * cell.span), 8 * fabs(cell.first + cell.last - 2))
    cdef int panels = <int>clip(1 + roughness / 2, 1, 24), panel, node
    cdef double width = (1 - origin) / panels
    cdef double lower = cell.start - cell.low, upper = cell.high - cell.start
    cdef Pair total = Pair(0, 0)
    cdef bint is_mild = max(cell.rise, 2 * cell.span) < 0.6 and fabs(cell.first + cell.last - 2) < 0.02
    for panel in range(panels):
        for node in range(ORDER if is_mild else 0, ORDER + 3 if is_mild else ORDER):
            t = origin + (panel + NODES[node]) * width
            offset = cell_offset(cell, t)
            value = WEIGHTS[node] * cell_shares(cell, t).second / (1 / (lower + offset) + 1 / max(upper - offset, 0.0))
            total.first += value
            total.second += 2 * value * (offset - (x - cell.start))
    return Pair(total.first * width * cell.span, total.second * width * cell.span)


cdef Pair tail_areas(const Piece* tail, double x, double stop) noexcept nogil:
    cdef double origin = min(tail_depth(tail, x), 1e4), limit = tail_depth(tail, stop)
    cdef double way = 1 if isinf(tail.end) else -1
    cdef double left = origin, width = 1 / (tail_rate(tail, origin) + sqrt(tail.bend) + 1), depth, decay, value
    cdef Pair total = Pair(0, 0), part
    cdef int node
    for _ in range(40):
        width = min(width, limit - left)
        part = Pair(0, 0)
        for node in range(ORDER):
            depth = left + NODES[node] * width
            decay = tail_decay(tail, depth)
            value = WEIGHTS[node] * width
            part.first += value * exp(way * depth - decay)
            part.second -= 2 * value * expm1(origin - depth) * exp((2 * depth if way > 0 else -depth - origin) - decay)
        total = Pair(total.first + part.first, total.second + part.second)
        left += width
        width *= 1.35
        if left >= limit or (part.first <= 1e-11 * total.first and not part.second > 1e-11 * total.second):
            break
    return Pair(total.first * tail.reach, total.second * tail.reach * tail.reach)


cdef Pair smooth_areas(const Piece* piece, double x, double stop) noexcept nogil:
    cdef double rest = piece.end - x
    if piece.kind == TAIL:
        return tail_areas(piece, x, stop)
    if piece.kind == SMOOTH:
        return cell_areas(piece, x)
    return Pair(rest * shares(piece, x).second / 2, rest * rest * shares(piece, x).second / 3)


cdef Pair trapezoids(const Piece* piece, double x, double skipped, int count) noexcept nogil:
    """The part of a lattice's `areas` that starts `skipped` steps after x and is `count` steps long."""
    cdef Pair total = Pair(0, 0)
    cdef double value
    cdef int point
    for point in range(count + 1 if count else 0):
        value = shares(piece, x + piece.sign * (skipped + point)).second * (1 if 0 < point < count else 0.5)
        total = Pair(total.first + value, total.second + 2 * (skipped + point) * value)
    return total


cdef Pair areas(const Piece* piece, double x, double stop, bint lattice) noexcept nogil:
    """The integrals of R(y) and 2 |y - x| R(y) from x to `stop`, with R the share after y.

    Only a tail may stop before its end. On a lattice they are trapezoid sums over the half steps.
    """
    cdef double length = fabs(stop - x), distance, y, slope
    cdef int head = <int>min(length, <double>EXACT_POINTS), foot, side
    cdef Pair total, part
    if not length > 0:
        return Pair(0, 0)
    if not lattice:
        return smooth_areas(piece, x, stop)
    # The density may be singular at a bound, so the points next to one are summed too.
    foot = <int>min(length - head, <double>EXACT_POINTS) if piece.kind == TAIL and isfinite(stop) else 0
    total, part = trapezoids(piece, x, 0, head), trapezoids(piece, x, length - foot, foot)
    total = Pair(total.first + part.first, total.second + part.second)
    if head + foot == length:
        return total
    part = smooth_areas(piece, x + piece.sign * head, stop - piece.sign * foot)
    total = Pair(total.first + part.first, total.second + part.second + 2 * head * part.first)
    # Euler and Maclaurin's terms at its two ends turn that integral into the sum.
    for side in range(1, -2 if isfinite(stop) else 0, -2):
        distance = head if side > 0 else length - foot
        y = x + piece.sign * distance
        slope = share_density(piece, y)
        total.first += side * slope / 12
        total.second += side * (distance * slope - shares(piece, y).second) / 6
    return total
