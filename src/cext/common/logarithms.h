/* exp and log over the whole range of doubles, without branches or calls, so that compilers vectorise the loops
   around them. They are good to a few rounding errors. */
#ifndef PYDDBP_LOGARITHMS_H
#define PYDDBP_LOGARITHMS_H
#include <math.h>

#include "exponentials.h"

/* The square overflows and underflows as exp does. */
static inline double full_exp(double x) {
    double root = plain_exp(0.5 * (x > 800 ? 800 : x < -800 ? -800 : x));
    return root * root;
}

/* For positive, finite, normal numbers: x = m 2^k with m near 1, and log m = 2 atanh((m - 1) / (m + 1)). */
static inline double plain_log(double x) {
    static const double odd[8] = {1. / 3, 1. / 5, 1. / 7, 1. / 9, 1. / 11, 1. / 13, 1. / 15, 1. / 17};
    const uint64_t root_half = 0x3fe6a09e667f3bcdULL, one = 0x3ff0000000000000ULL, two_to_52 = 0x4330000000000000ULL;
    uint64_t moved = bits_of(x) + (one - root_half);
    double k = from_bits(two_to_52 | moved >> 52) - (4503599627370496.0 + 1023);
    double m = from_bits((moved & 0x000fffffffffffffULL) + root_half);
    double s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
    double rest = four_terms(odd, s2, s4) + s8 * (four_terms(odd + 4, s2, s4) + s8 * (1. / 19 + s2 * (1. / 21)));
    return k * 0.693147180369123816490 + (2 * s + (2 * s * s2 * rest + k * 1.90821492927058770002e-10));
}

static inline double full_log(double x) {
    /* Subnormal numbers are first multiplied by 2^54. */
    double found = plain_log(x * (x < 1e-300 ? 18014398509481984.0 : 1)) - (x < 1e-300 ? 37.42994775023705 : 0);
    found = x < INFINITY ? found : x;
    found = x == 0 ? -INFINITY : found;
    return x < 0 ? NAN : found;
}

#endif
