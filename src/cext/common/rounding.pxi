cdef extern from "rounding.h" nogil:
    double rounding_slack(double x)
    bint rounding_less(double a, double b)
    bint rounding_at_most(double a, double b)
    bint rounding_equal(double a, double b)
    double rounding_floor(double x)
    double rounding_settle(double total, double size)
