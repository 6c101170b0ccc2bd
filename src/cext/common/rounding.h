/* When two numbers are equal. pyddbp/_rounding.py states the rule and gives the reasons for its constants. */
#ifndef PYDDBP_ROUNDING_H
#define PYDDBP_ROUNDING_H
#include <math.h>

#define ROUNDING_SHARE 1e-13
#define ROUNDING_CANCELLED (1.0 / 16)
#define ROUNDING_TYPED_DIGITS 11

/* How far a number may lie from x and still equal it. */
static inline double rounding_slack(double x)
{
    double size = fabs(x), found = ROUNDING_SHARE * size, most = size < 9007199254740992.0 ? 0.25 : 1e290;
    return found < most ? found : most;
}

static inline int rounding_less(double a, double b) { return a < b - rounding_slack(b); }
static inline int rounding_at_most(double a, double b) { return a <= b + rounding_slack(b); }
static inline int rounding_equal(double a, double b) { return rounding_at_most(a, b) & !rounding_less(a, b); }
static inline double rounding_floor(double x) { return rint(x) - rounding_less(x, rint(x)); }

/* Clear the noise from a sum whose largest term has this size. */
static inline double rounding_settle(double total, double size)
{
    static const double powers_of_ten[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                           1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};
    int bits, places;
    double power, shortened;
    if (!(fabs(total) < ROUNDING_CANCELLED * size))
        return total;
    frexp(size, &bits);
    places = ROUNDING_TYPED_DIGITS - (bits >= 0 ? bits * 3 / 10 : (bits * 3 - 9) / 10);
    power = powers_of_ten[places < 0 ? 0 : places > 22 ? 22 : places];
    shortened = rint(total * power) / power + 0.0;
    return fabs(shortened - total) <= rounding_slack(size) ? shortened : total;
}

#endif
