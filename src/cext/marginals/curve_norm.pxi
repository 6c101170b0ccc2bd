# How far one mixture's figures lie from another's, in the units of rtol.

cdef struct Check:
    Figure figure
    double argument, wanted, allowed

# Checks start with the mean and the standard deviation, then the quantiles.
cdef enum:
    MOMENTS = 2

# A quantile is on a jump or in a gap if the density near it is under this share of what its neighbours suggest.
cdef double GAP = 0.1
# It is worth asking only if the quantiles are this much further off than all the other figures.
cdef double JUMP = 4


cdef inline double allowed_probability(double probability, double smallest) noexcept nogil:
    return min(1.0, 10 * max(min(probability, 1 - probability), smallest))


cdef inline double or_infinite(double error) noexcept nogil:
    return INFINITY if isnan(error) else error


cdef class ErrorNorm:
    """The figures of the best known law, each with the error that it is allowed at an rtol of 1.

    They are its moments, its quantiles at `levels`, its tail means at `mean_levels`, its tail probabilities on both
    sides where they are `tail_levels`, and its masses there, on a lattice, and at `points`. No probability is held to
    less error than `smallest` would be.
    """

    cdef Mixture best
    cdef Check* checks
    cdef Py_ssize_t quantiles_end
    cdef double median, scale, smallest
    cdef readonly Py_ssize_t size

    def __cinit__(
        self, Mixture best not None, const double[::1] levels, const double[::1] mean_levels,
        const double[::1] tail_levels, const double[::1] points, double smallest,
    ):
        cdef Py_ssize_t at, tails, most = MOMENTS + levels.shape[0] + mean_levels.shape[0] + 4 * tail_levels.shape[0]
        self.checks = <Check*>calloc(most + points.shape[0], sizeof(Check))
        if self.checks == NULL:
            raise MemoryError()
        self.best, self.smallest, self.median, self.scale = best, smallest, best.quantile_at(0.5, False), best.scale()
        cdef double mean = best.mean, sd = sqrt(best.variance)
        self.checks[0].wanted, self.checks[0].allowed = mean, max(self.scale, min(fabs(mean), sd))
        self.checks[1].wanted, self.checks[1].allowed = sd, max(sd, ROUNDING * max(self.scale, fabs(self.median)))
        self.size, self.quantiles_end = MOMENTS, MOMENTS + levels.shape[0]
        for at in range(levels.shape[0]):
            self.add(QUANTILE, levels[at])
        for at in range(mean_levels.shape[0]):
            self.add(TAIL_MEAN, mean_levels[at])
        tails = self.size
        for at in range(tail_levels.shape[0]):
            self.add(BELOW, best.quantile_at(tail_levels[at], False))
        for at in range(tail_levels.shape[0]):
            self.add(ABOVE, best.quantile_at(tail_levels[at], True))
        for at in range(tails, self.size if best.has_curve and best.step else 0):
            self.add(MASS, self.checks[at].argument)
        for at in range(points.shape[0]):
            self.add(MASS, points[at])

    def __dealloc__(self):
        free(self.checks)

    cdef void add(self, Figure figure, double argument) noexcept:
        cdef double wanted = self.best.figure_at(figure, argument), allowed
        if figure == QUANTILE or figure == TAIL_MEAN:
            allowed = max(fabs(wanted - self.median), self.scale)
        else:
            allowed = allowed_probability(wanted, self.smallest)
        self.checks[self.size] = Check(figure, argument, wanted, allowed)
        self.size += 1

    cdef double read(self, Mixture law, Py_ssize_t at) noexcept:
        if at < MOMENTS:
            return sqrt(law.variance) if at else law.mean
        return law.figure_at(self.checks[at].figure, self.checks[at].argument)

    cdef double error_of(self, double found, Py_ssize_t at) noexcept:
        cdef const Check* check = &self.checks[at]
        if found == check.wanted or (isnan(found) and isnan(check.wanted)):
            return 0
        return or_infinite(fabs(found - check.wanted) / check.allowed)

    cdef bint is_unsteady(self, const Check* check) noexcept:
        """Whether a quantile is on a jump or beside a gap, where a tiny error in probability moves it far."""
        if not self.best.has_curve:
            return True
        cdef double level = check.argument, nudge = 1e-3 * min(level, 1 - level)
        cdef double moved = self.best.quantile_at(level + nudge, False) - self.best.quantile_at(level - nudge, False)
        return GAP * moved > 2e-3 * check.allowed or self.best.mass_at(check.wanted) > nudge

    cdef double level_error(self, Mixture other, const Check* check, double found) noexcept:
        """At an unsteady quantile, the error in probability that explains the difference; elsewhere infinity."""
        cdef double left = min(check.wanted, found), length = fabs(found - check.wanted), error = 0, x
        cdef int end
        # However fine a lattice is, rounding alone moves a quantile by one step.
        if not (length < 1.5 * self.best.step or self.is_unsteady(check)):
            return INFINITY
        # Between the two quantiles, one CDF has reached the level and the other has not.
        for end in range(2):
            x = left + 0.999 * end * length
            error = max(error, or_infinite(fabs(self.best.figure_at(BELOW, x) - other.figure_at(BELOW, x))))
        return error / allowed_probability(check.argument, 0)

    def distance(self, Mixture other not None):
        """The least rtol at which all of the other's figures are within their allowed errors. It is never NaN."""
        cdef Py_ssize_t at
        cdef double error, found, worst = 0, worst_quantile = 0
        for at in range(self.size):
            error = self.error_of(self.read(other, at), at)
            if MOMENTS <= at < self.quantiles_end:
                worst_quantile = max(worst_quantile, error)
            else:
                worst = max(worst, error)
        if not worst_quantile > JUMP * worst:
            return max(worst, worst_quantile)
        for at in range(MOMENTS, self.quantiles_end):
            found = self.read(other, at)
            error = self.error_of(found, at)
            if error > worst:
                worst = max(worst, min(error, self.level_error(other, &self.checks[at], found)))
        return worst

    def figures(self, Mixture other not None, double[:, ::1] out):
        """Set the rows of `out` to the other's figures and to their allowed errors, all finite.

        A figure that diverges in the best law is 0. So is an unsteady quantile: the probabilities around it tell more.
        """
        cdef Py_ssize_t at
        cdef const Check* check
        cdef double found
        for at in range(self.size):
            check = &self.checks[at]
            if not isfinite(check.wanted) or (MOMENTS <= at < self.quantiles_end and self.is_unsteady(check)):
                out[0, at], out[1, at] = 0, 1
            else:
                found = self.read(other, at)
                out[0, at], out[1, at] = found if isfinite(found) else check.wanted + 1e6 * check.allowed, check.allowed
