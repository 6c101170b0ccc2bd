# Point masses mixed with a curve, which is a density or lies on a lattice.

# What can be asked of a mixture, as in _laws/law.py.
cdef enum Figure:
    BELOW
    ABOVE
    DENSITY
    MASS
    QUANTILE
    UPPER_QUANTILE
    TAIL_MEAN
    EXCESS

cdef struct Step:
    double before, onward  # the shares of the points' mass before this one, and from it on
    double area  # under the points' own survival function, right of this one
    double below, above  # the whole mixture's CDF and survival function here

# A difference under this share of a value is rounding, even where the spread is smaller still.
cdef double ROUNDING = 1e-10


cdef inline double lattice_point(double x, double step) noexcept nogil:
    """The number of whole steps up to x."""
    return rounding_floor(x / step)


cdef class Mixture:
    """`places` are sorted and distinct, and their `masses` sum to 1 unless there are none. So do the two weights.

    With a `step`, the curve is a lattice in units of that step, and each of its points owns a unit around it.
    """

    cdef Curve curve
    cdef const double[::1] places, masses
    # One for each point, and a last for the top of the support.
    cdef Step* steps
    cdef Py_ssize_t count
    cdef bint has_curve
    cdef double step, unit, point_weight, curve_weight
    cdef readonly double low, high, computed_mean, computed_variance
    #: The computed moments, unless exact ones are put in their place.
    cdef public double mean, variance
    #: What is added to every expected excess, to agree with an exact mean.
    cdef public double missing_excess

    def __cinit__(
        self, Curve curve, double step, const double[::1] places, const double[::1] masses, (double, double) weights
    ):
        self.curve, self.has_curve, self.step, self.unit = curve, curve is not None, step, step if step else 1
        self.places, self.masses, self.count = places, masses, places.shape[0]
        self.point_weight, self.curve_weight = weights
        if masses.shape[0] != self.count or not (self.count or self.has_curve):
            raise ValueError("a mixture needs a curve or a point, and a mass for each point")
        self.steps = <Step*>calloc(self.count + 1, sizeof(Step))
        if self.steps == NULL:
            raise MemoryError()
        self.find_support()
        self.find_moments()
        if self.count:
            with nogil:
                self.fill_steps()

    def __dealloc__(self):
        free(self.steps)

    cdef void find_support(self) noexcept nogil:
        cdef double half = 0.5 if self.step else 0
        self.low, self.high = INFINITY, -INFINITY
        if self.has_curve:
            self.low, self.high = (self.curve.low + half) * self.unit, (self.curve.high - half) * self.unit
        if self.count:
            self.low, self.high = min(self.low, self.places[0]), max(self.high, self.places[self.count - 1])

    cdef Pair point_moments(self) noexcept nogil:
        """Summed about the heaviest point, so that they do not cancel."""
        cdef Py_ssize_t at, heaviest = 0
        cdef double shift = 0, variance = 0, offset
        for at in range(self.count):
            if self.masses[at] > self.masses[heaviest]:
                heaviest = at
        for at in range(self.count):
            shift += (self.places[at] - self.places[heaviest]) * self.masses[at]
        for at in range(self.count):
            offset = self.places[at] - self.places[heaviest] - shift
            variance += offset * offset * self.masses[at]
        return Pair(self.places[heaviest] + shift, variance)

    cdef void find_moments(self) noexcept nogil:
        cdef Pair points = self.point_moments() if self.count else Pair(0, 0), both = points
        cdef double gap
        if self.has_curve:
            both = Pair(self.curve.mean * self.unit, self.curve.variance * self.unit * self.unit)
        if self.has_curve and self.count and isfinite(both.first):
            gap = both.first - points.first
            both = Pair(
                self.point_weight * points.first + self.curve_weight * both.first,
                self.point_weight * points.second + self.curve_weight * both.second
                + self.point_weight * self.curve_weight * gap * gap,
            )
        self.mean = self.computed_mean = both.first
        self.variance = self.computed_variance = both.second

    cdef void fill_steps(self) noexcept nogil:
        cdef Step* steps = self.steps
        cdef Py_ssize_t at, count = self.count
        cdef Pair split
        for at in range(count):
            steps[at + 1].before = steps[at].before + self.masses[at]
            steps[count - 1 - at].onward = steps[count - at].onward + self.masses[count - 1 - at]
        cdef double forward = steps[count].before, backward = steps[0].onward
        for at in range(count + 1):
            steps[at].before /= forward
            steps[at].onward /= backward
        for at in range(count - 2, -1, -1):
            steps[at].area = steps[at + 1].area + (self.places[at + 1] - self.places[at]) * steps[at + 1].onward
        for at in range(count):
            split = self.tails_past(at + 1, self.places[at])
            steps[at].below, steps[at].above = split.first, split.second
        steps[count].below = 1

    cdef double slack_of(self, Py_ssize_t at) noexcept nogil:
        """How far from a point a value may lie and still mean it. That stops halfway to a neighbour."""
        cdef double slack = rounding_slack(self.places[at])
        if at:
            slack = min(slack, (self.places[at] - self.places[at - 1]) / 2)
        return min(slack, (self.places[at + 1] - self.places[at]) / 2) if at + 1 < self.count else slack

    cdef Py_ssize_t count_up_to(self, double x, bint with_slack) noexcept nogil:
        cdef Py_ssize_t left = 0, right = self.count, middle
        while left < right:
            middle = (left + right) // 2
            if self.places[middle] <= x:
                left = middle + 1
            else:
                right = middle
        return left + (with_slack and left < self.count and self.places[left] - self.slack_of(left) <= x)

    cdef Pair tails_past(self, Py_ssize_t passed, double x) noexcept nogil:
        """P(X <= x) and P(X > x), where so many points lie up to x."""
        cdef Pair points = Pair(self.steps[passed].before, self.steps[passed].onward), split
        if not self.has_curve:
            return points
        split = self.curve.tails_at(lattice_point(x, self.step) + 0.5 if self.step else x)
        if not self.count:
            return split
        cdef double below = self.point_weight * points.first + self.curve_weight * split.first
        cdef double above = self.point_weight * points.second + self.curve_weight * split.second
        return Pair(below / (below + above), above / (below + above))

    cdef double mass_at(self, double x) noexcept nogil:
        cdef Py_ssize_t at = self.count_up_to(x, True) - 1
        cdef double mass = 0, point = lattice_point(x, self.unit)
        cdef Pair start, end
        if at >= 0 and x <= self.places[at] + self.slack_of(at):
            mass = self.point_weight * self.masses[at]
        if self.has_curve and self.step and point == -lattice_point(-x, self.step):
            start, end = self.curve.tails_at(point - 0.5), self.curve.tails_at(point + 0.5)
            mass += self.curve_weight * max(
                end.first - start.first if end.first < 0.5 else start.second - end.second, 0.0
            )
        return mass

    cdef double quantile_at(self, double level, bint upper) noexcept nogil:
        """The least value with `level` at or below it or, if `upper`, with no more than `level` above it."""
        level = clip(level, 0, 1)
        if not self.count:
            return self.unit * self.curve.quantile_at(level, upper)
        # Each level is taken from its nearer end. The slack keeps one that is meant for a step on that step.
        cdef bint from_above = (level > 0.5) != upper
        cdef double near = min(level, 1 - level), slack = SAME_LEVEL * near + DBL_EPSILON * (0.5 < level < 1)
        cdef Py_ssize_t left = 0, right = self.count, middle
        near += slack if from_above else -slack
        while left < right and not (from_above and near == 0):
            middle = (left + right) // 2
            if (self.steps[middle].above <= near) if from_above else (self.steps[middle].below >= near):
                right = middle
            else:
                left = middle + 1
        # The first point that reaches the level is the answer, unless the curve gets there before it.
        cdef double found = self.places[right] if right < self.count else self.high
        if not self.has_curve:
            return found
        cdef const Step* step = &self.steps[right]
        cdef double rest = (near - self.point_weight * (step.onward if from_above else step.before)) / self.curve_weight
        if (rest > 0) if from_above else (rest <= 1):
            rest = self.unit * self.curve.quantile_at(clip(rest, 0, 1), from_above)
            return clip(rest, self.places[right - 1] if right else -INFINITY, found)
        return found

    cdef double excess_at(self, double x) noexcept nogil:
        """E max(X - x, 0), for finite x."""
        cdef Py_ssize_t passed = self.count_up_to(x, False)
        cdef double total = 0, edge, own
        if passed < self.count:
            own = self.steps[passed].area + self.steps[passed].onward * (self.places[passed] - x)
            total = self.point_weight * own
        if self.has_curve and self.step:
            edge = lattice_point(x, self.step) + 0.5
            own = self.curve.tails_at(edge).second * ((edge + 0.5) * self.step - x - self.step / 2)
            total += self.curve_weight * (self.curve.excess_at(edge) * self.step + own)
        elif self.has_curve:
            total += self.curve_weight * self.curve.excess_at(x)
        total += self.missing_excess
        return 0 if total < 0 else total

    cdef double tail_mean_at(self, double level) noexcept nogil:
        """The average of the quantiles above the level."""
        if level == 0:
            return self.mean
        cdef double start = self.quantile_at(level, False)
        if level < 1 and isfinite(start):
            start += self.excess_at(start) / (1 - level)
        return self.high if start > self.high else start

    cdef double figure_at(self, Figure figure, double x) noexcept nogil:
        cdef Pair split
        if isnan(x):
            return NAN
        if figure == BELOW or figure == ABOVE:
            split = self.tails_past(self.count_up_to(x, True), x)
            return split.first if figure == BELOW else split.second
        if figure == DENSITY:
            return self.curve_weight * self.curve.density_at(x) if self.has_curve and not self.step else 0
        if figure == MASS:
            return self.mass_at(x)
        if figure == TAIL_MEAN:
            return self.tail_mean_at(x)
        return self.excess_at(x) if figure == EXCESS else self.quantile_at(x, figure == UPPER_QUANTILE)

    cpdef double scale(self) noexcept:
        """The interquartile range or, where one point mass holds both quartiles, the next sensible size."""
        cdef double median = self.quantile_at(0.5, False)
        cdef double size = self.quantile_at(0.75, False) - self.quantile_at(0.25, False)
        if not size > 0:
            # A mean that nearly cancels says nothing of the size.
            size = max(fabs(self.mean - median), 0.01 * sqrt(self.variance) if self.variance < INFINITY else 0.0)
            if not 0 < size < INFINITY:
                size = self.quantile_at(0.999, False) - self.quantile_at(0.001, False)
            if not 0 < size < INFINITY:
                size = fabs(median) if 0 < fabs(median) < INFINITY else 1
        return max(size, ROUNDING * fabs(median))

    def value(self, int figure, double x):
        return self.figure_at(<Figure>figure, x)

    def values(self, int figure, const double[::1] x, double[::1] out):
        cdef Py_ssize_t at
        with nogil:
            for at in range(x.shape[0]):
                out[at] = self.figure_at(<Figure>figure, x[at])
