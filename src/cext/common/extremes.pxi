# libm's fmin and fmax are calls, which cost more than the loops around them. Both of these give b if either is NaN.


cdef inline double lesser(double a, double b) noexcept nogil:
    return a if a < b else b


cdef inline double greater(double a, double b) noexcept nogil:
    return a if a > b else b


cdef inline double clip(double x, double low, double high) noexcept nogil:
    return lesser(greater(x, low), high)


cdef inline double clipped(double value, double limit) noexcept nogil:
    """Within the limit on both sides of 0. NaN stays."""
    return limit if value > limit else (-limit if value < -limit else value)
