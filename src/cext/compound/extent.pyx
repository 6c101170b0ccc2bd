"""Where totals of many claims lie, from a sketch of one claim: Chernoff bounds, rough quantiles and far tails."""

import numpy as np

from libc.math cimport INFINITY, ceil, erfc, exp2, expm1, fabs, floor, log, log2, sqrt
from libc.stdlib cimport calloc, free

include "extremes.pxi"
include "sketch.pxi"
include "fields.pxi"
include "vector.pxi"

# The chance of falling outside a total's range, on each side.
cdef double OUTSIDE = 1e-16

cdef enum:
    LANES = 8  # points whose terms are added up side by side

cdef struct Terms:
    double[LANES] growth, outer, inner  # expm1(rate * claim), and the claim's mass inside each of two cuts


cdef vectorised add_growth(
    Sketch sketch, double sign, double outer_cut, double inner_cut, const double* rates, Py_ssize_t count,
    Terms* terms, double* outer, double* inner,
) noexcept nogil:
    """`terms` has room for every point, and is zero past the last. Each rate is twice the last but one."""
    cdef Py_ssize_t i, k, block
    cdef int first, lane
    cdef double place, mass, growth
    cdef double[LANES] outer_sums, inner_sums
    cdef Terms* own
    for first in range(2):
        for i in range(sketch.last + 1):
            place, mass, own = sign * sketch.points[i].place, sketch.points[i].mass, &terms[i // LANES]
            own.growth[i % LANES] = expm1(lesser(rates[first] * place, 601))
            own.outer[i % LANES] = mass if place <= outer_cut else 0
            own.inner[i % LANES] = mass if place <= inner_cut else 0
        for k in range(first, count, 2):
            for lane in range(LANES):
                outer_sums[lane] = inner_sums[lane] = 0
            for block in range(sketch.last // LANES + 1):
                own = &terms[block]
                for lane in range(LANES):
                    growth = own.growth[lane]
                    outer_sums[lane] += own.outer[lane] * growth
                    inner_sums[lane] += own.inner[lane] * growth
                    own.growth[lane] = lesser(growth * (growth + 2), 1e270)
            for lane in range(LANES):
                outer[k] += outer_sums[lane]
                inner[k] += inner_sums[lane]
            outer[k] = INFINITY if outer_cut * rates[k] > 600 else greater(outer[k], 1e-14 - 1)
            inner[k] = INFINITY if inner_cut * rates[k] > 600 else greater(inner[k], 1e-14 - 1)


def measure(
    const double[:, ::1] table, const double[:, ::1] counts, double zero_mass, double mean_size, double bulk_chance,
    double[:, ::1] extents,
):
    """Fill in all of each total's extent but its bounds, and return what `bound` needs to know of one claim.

    That is the mean of expm1(sign * rate * claim) without the tail on that sign's side, or inf where it overflows, and
    the rates, two to an octave. Its rows are for the signs -1 and 1 in the range, and then the same in the bulk.
    """
    cdef Sketch sketch = view(table)
    cdef Clipped clipped
    cdef Moments claim
    cdef const Count* count
    cdef Extent* own
    cdef Py_ssize_t row, k
    cdef int side
    # Chances are relative to that of any claim at all, which may itself be small.
    cdef double moving = greater(1 - zero_mass, 1e-300), claims = 1 / moving, widest = 0, narrowest = INFINITY
    cdef double log_active, sign
    forget(&clipped)
    for row in range(counts.shape[0]):
        count, own = <const Count*>&counts[row, 0], <Extent*>&extents[row, 0]
        # Claims so large that they seldom occur are no part of the typical total.
        claim = clipped_moments(sketch, lesser(0.3 / count.mean, 0.05 * (1 - zero_mass)), &clipped)
        own.middle, own.others = count.mean * claim.mean, other_claims(count) * claim.mean
        own.deviation = sqrt(count.mean * claim.variance + count.variance * claim.mean * claim.mean)
        own.noise = 1e-14 + (2e-15 * fabs(own.middle) / own.deviation if own.deviation > 0 else 0)
        log_active = log(clip(count.mean * moving, 1e-300, 1))
        own.depth, own.bulk_depth = -log(OUTSIDE) - log_active, -log(bulk_chance) - log_active
        claims = greater(count.mean, claims)
        if own.deviation > 0:
            widest, narrowest = greater(own.deviation, widest), lesser(own.deviation, narrowest)
    widest = greater(widest, greater(cut_at(sketch, True, OUTSIDE / claims), -cut_at(sketch, False, OUTSIDE / claims)))
    widest = widest or 1
    narrowest = lesser(lesser(narrowest, widest), 8 * greater(mean_size, 1e-30 * widest))
    cdef double first = clip(floor(log2(0.1 / widest)), -1020, 1000)
    cdef Py_ssize_t width = 2 * <Py_ssize_t>(clip(ceil(log2(300 / narrowest)), first + 1, 1020) - first)
    changes, tilts = np.zeros((2, 2, width)), np.empty(width)
    cdef double[:, ::1] in_range = changes[0], in_bulk = changes[1]
    cdef double[::1] rates = tilts
    cdef Terms* terms = <Terms*>calloc(sketch.last // LANES + 1, sizeof(Terms))
    if terms == NULL:
        raise MemoryError
    with nogil:
        for k in range(width):
            rates[k] = exp2(first + 0.5 * k)
        for side in range(2):
            sign = 2 * side - 1
            add_growth(
                sketch, sign, sign * cut_at(sketch, side, OUTSIDE / claims),
                sign * cut_at(sketch, side, bulk_chance / claims),
                &rates[0], width, terms, &in_range[side, 0], &in_bulk[side, 0],
            )
    free(terms)
    return changes.reshape(4, width), tilts


cdef inline double least_sum(const Count* count, double least) noexcept nogil:
    """No claims of infinite size make 0, which `lesser` prefers to NaN."""
    return lesser(count.most * least, 0) if least < 0 else count.least * least


def support(const double[:, ::1] counts, double least, double most, double[:, ::1] out):
    """Set out[:, r] to the bounds on a sum of claims between `least` and `most`."""
    cdef Py_ssize_t row
    for row in range(counts.shape[0]):
        out[0, row] = least_sum(<const Count*>&counts[row, 0], least)
        out[1, row] = 0 - least_sum(<const Count*>&counts[row, 0], -most)


def bound(
    const double[:, ::1] table, const double[:, ::1] counts, bint fixed, const double[:] powers,
    const double[:, :, ::1] logs, const double[::1] rates, double[:, ::1] extents,
):
    """Fill in each total's range and bulk.

    powers[r] * logs[r] is the log of total r's generating function where `measure` gave that of one claim. Totals may
    all share one row of `logs`. NaN is skipped.
    """
    cdef Sketch sketch = view(table)
    cdef Py_ssize_t row, k, i
    cdef const Count* count
    cdef Extent* own
    cdef const double* log_of
    cdef double best, depth, least, most, room = 2 * fabs(cut_at(sketch, False, 0.5))
    with nogil:
        for row in range(counts.shape[0]):
            count, own = <const Count*>&counts[row, 0], <Extent*>&extents[row, 0]
            least, most = least_sum(count, table[0, 0]), -least_sum(count, -table[sketch.last, 0])
            if not fixed:
                least, most = lesser(least, 0), greater(most, 0)
            for k in range(4):
                best, depth, log_of = INFINITY, own.depth if k < 2 else own.bulk_depth, &logs[row % logs.shape[0], k, 0]
                for i in range(rates.shape[0]):
                    if powers[row] * log_of[i] + depth < best * rates[i]:
                        best = (powers[row] * log_of[i] + depth) / rates[i]
                if not fixed:
                    # Even if the count is all but certain, a lattice must have room for one claim more or less.
                    best = greater(best, (own.middle if k % 2 else -own.middle) + room)
                (&own.low)[k] = clip(best if k % 2 else -best, least, most)


cdef inline double along_bounds(
    double score, double distance, double inner, double outer, double inner_score, double outer_score
) noexcept nogil:
    """Widen a quantile's distance from the middle towards Chernoff's bounds, which reach far scores well."""
    cdef double reach
    if score > outer_score:
        reach = outer * (score / outer_score) * (score / outer_score)
    elif score > inner_score:
        reach = inner + (outer - inner) * (score - inner_score) / (outer_score - inner_score)
    else:
        reach = distance + (inner * score / inner_score - distance) * clip((score - inner_score + 2) / 2, 0, 1)
    return greater(reach, distance)


cdef double near_zero(
    Sketch sketch, double score, double largest, const double* cumulants, const double* rates, Py_ssize_t count,
    const double* few,
) noexcept nogil:
    """A low quantile of a total of claims that are not negative, which is at least its `largest` claim."""
    cdef Py_ssize_t i
    cdef double chance = 0.5 * erfc(-score / sqrt(2)), zero = 0, found = 0, single
    # The signed root of Chernoff's exponent is nearly a normal score.
    for i in range(count):
        found = greater(-(cumulants[i] + 0.5 * score * score) / rates[i], found)
    # Scores inside the point mass at 0 go to the least totals of one claim, so that those too get cells.
    chance *= chance / (chance + few[0]) / few[1]
    if chance < 1:
        if sketch.points[0].place == 0:
            zero = sketch.points[0].mass
        single = quantile(sketch, zero + (1 - zero) * chance, (1 - zero) * (1 - chance))
        found = lesser(found, single) if found > 0 else single
    return greater(found, largest)


cdef double towards_bounds(const Extent* own, double sign, double score, double found) noexcept nogil:
    cdef double inner = own.bulk_high if sign > 0 else own.bulk_low, outer = own.high if sign > 0 else own.low
    cdef double distance = sign * (found - own.middle)
    cdef double widened = along_bounds(
        sign * score, distance, sign * (inner - own.middle), sign * (outer - own.middle), sqrt(2 * own.bulk_depth),
        sqrt(2 * own.depth),
    )
    return own.middle + sign * widened if widened > distance else found


def guide(
    const double[:, ::1] table, const double[::1] scores, const double[:, :, ::1] chances, const double[:, ::1] few,
    const double[:, ::1] extents, const double[:, :, ::1] cumulants, const double[::1] rates, bint heavy_low,
    bint heavy_high, double[:, ::1] out,
):
    """Rough quantiles of totals: a bell-shaped body, or one extreme claim and the others, whichever is further out.

    chances[r, 0, s] is the chance that a claim exceeds the largest at that score, and chances[r, 1, s] that it is
    under the smallest. few[r] holds the chances of no claim and of one. Light tails follow the bounds. The
    `cumulants` are the logs of the generating functions at the first of `measure`'s rows.
    """
    cdef Py_ssize_t row, i
    cdef Sketch sketch = view(table)
    cdef const Extent* own
    cdef bint nonnegative = table[0, 0] >= 0
    cdef double ratio, score, over, under, largest, found, root, low
    with nogil:
        for row in range(out.shape[0]):
            own = <const Extent*>&extents[row, 0]
            ratio = clip(own.deviation / own.middle / 3, 0, 0.5)
            for i in range(scores.shape[0]):
                score, over, under = scores[i], chances[row, 0, i], chances[row, 1, i]
                largest = quantile(sketch, 1 - over, over) if over < 1 else 0
                if nonnegative:
                    # Wilson and Hilferty's cube gives the quantiles of a gamma distribution, unless it is very skew.
                    root = greater(1 - ratio * ratio + ratio * score, 0)
                    found = greater(own.middle * root * root * root, largest) if over < 1 else 0
                    if score < -1 and few[row, 0] < 1e-3:
                        low = near_zero(
                            sketch, score, largest, &cumulants[row, 0, 0], &rates[0], rates.shape[0], &few[row, 0]
                        )
                        found = low + (found - low) * greater((score + 3) / 2, 0)
                else:
                    found = own.middle + own.deviation * score
                    if score < -1 and under < 1:
                        found = lesser(quantile(sketch, under, 1 - under) + own.others, found)
                    if score < -2 and not heavy_low:
                        found = towards_bounds(own, -1, score, found)
                if score > 1 and over < 1:
                    found = greater(largest + own.others, found)
                if score > 2 and not heavy_high:
                    found = towards_bounds(own, 1, score, found)
                out[row, i] = clip(found, -1e308, 1e308) if found == found else 0


def beside_one_claim(
    const double[:, ::1] table, const double[:, ::1] counts, const double[::1] x, const double[::1] tails,
    double[:, ::1] out,
):
    """Set out[:, i] to what one claim must be for a total of x[i], at three values of the sum of the others.

    The first two match that sum's mean and variance, and the third is its mean. counts[i] is the total's count, and
    tails[i] the chance that one claim is beyond x[i]; the others are clipped near there.
    """
    cdef Py_ssize_t i
    cdef Sketch sketch = view(table)
    cdef Clipped clipped
    cdef Moments claim
    cdef const Count* count
    cdef double others, deviation, rest
    with nogil:
        forget(&clipped)
        for i in range(x.shape[0]):
            count, claim = <const Count*>&counts[i, 0], clipped_moments(sketch, 4 * tails[i], &clipped)
            others = other_claims(count)
            deviation = sqrt(others * claim.variance + count.variance * claim.mean * claim.mean)
            rest = x[i] - others * claim.mean
            out[0, i], out[1, i], out[2, i] = rest - deviation, rest + deviation, rest
