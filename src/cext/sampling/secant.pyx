"""One step of a safeguarded secant search, for many rising functions at once."""

from libc.math cimport INFINITY, fabs, isnan, log

cdef struct Search:
    # The root lies between `low` and `high`. Each is `known` once the function's sign has been seen there.
    double place, low, high, low_known, high_known
    # The place and the value before this one, and the slope to use until there are any.
    double last_place, last_value, slope

#: The columns of `searches`.
FIELDS = ("place", "low", "high", "low_known", "high_known", "last_place", "last_value", "slope")

# The secant's error is about the product of its last two steps. At a kink it is nearer the last step itself.
cdef double LAST_STEP = 2e-3, LAST_TWO_STEPS = 2e-5, NARROWEST = 1e-5
cdef double LEAST_INSIDE = 0.01


cdef inline bint step(Search* own, double value, bint may_guess) noexcept nogil:
    """Move to the next place, and say whether that is the answer. It is infinite if there is no root."""
    cdef double place = own.place, before = place - own.last_place, guess
    if isnan(value):
        # The function has no value out here, so no root that matters lies beyond.
        own.place = value if isnan(before) else INFINITY if before > 0 else -INFINITY
        return True
    if value > 0:
        own.high, own.high_known = place, 1
    else:
        own.low, own.low_known = place, 1
    if own.low == own.high and not (own.low_known and own.high_known):
        own.place = -INFINITY if value > 0 else INFINITY
        return True
    guess = place - value / (own.slope if isnan(before) else (value - own.last_value) / before)
    own.last_place, own.last_value = place, value
    if may_guess and own.low <= guess <= own.high and (guess != place or fabs(before) < LAST_STEP or value == 0):
        own.place = guess
        return value == 0 or (fabs(guess - place) < LAST_STEP and fabs((guess - place) * before) < LAST_TWO_STEPS)
    if own.low_known and own.high_known:
        own.place = 0.5 * (own.low + own.high)
        return own.high - own.low < NARROWEST
    own.place = own.low if value > 0 else own.high
    return False


cdef inline double straightened(double value, double bend) noexcept nogil:
    """log(1 + bend * value) / bend, which makes an exponential straight. It goes on as a line where the log cannot."""
    cdef double inside = 1 + bend * value
    if fabs(bend * value) < 1e-4:
        return value * (1 - 0.5 * bend * value)
    return (log(inside) if inside > LEAST_INSIDE else log(LEAST_INSIDE) + inside / LEAST_INSIDE - 1) / bend


def advance(double[:, ::1] searches, const double[::1] values, Py_ssize_t[::1] active, double bend, bint may_guess):
    """`searches` has a row for each function, with the columns of `FIELDS`; `values` has one for each that is `active`.

    Those that go on are moved to the front of `active`, and their number is returned. Without `may_guess`, it bisects.
    """
    cdef Py_ssize_t at, kept = 0
    with nogil:
        for at in range(active.shape[0]):
            if not step(<Search*>&searches[active[at], 0], straightened(values[at], bend), may_guess):
                active[kept] = active[at]
                kept += 1
    return kept
