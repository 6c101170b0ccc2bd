/* Real and complex exponentials without branches or calls, so that compilers vectorise the loops around them.
   They are good to about one rounding error. */
#ifndef PYDDBP_EXPONENTIALS_H
#define PYDDBP_EXPONENTIALS_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "vector.h"

/* Adding this leaves a number's nearest integer in the low bits. */
#define ROUNDER 6755399441055744.0

/* Taylor's series, in powers of x, of (exp(x) - 1 - x) / x^2; and in powers of x^2, of the same for cos and sin. */
static const double EXP_SERIES[12] = {
    0.5, 0.16666666666666666, 0.041666666666666664, 0.008333333333333333,
    0.001388888888888889, 0.0001984126984126984, 2.48015873015873e-05, 2.7557319223985893e-06,
    2.755731922398589e-07, 2.505210838544172e-08, 2.08767569878681e-09, 1.6059043836821613e-10,
};
static const double COS_SERIES[8] = {
    -0.5, 0.041666666666666664, -0.001388888888888889, 2.48015873015873e-05,
    -2.755731922398589e-07, 2.08767569878681e-09, -1.1470745597729725e-11, 4.779477332387385e-14,
};
static const double SIN_SERIES[8] = {
    -0.16666666666666666, 0.008333333333333333, -0.0001984126984126984, 2.7557319223985893e-06,
    -2.505210838544172e-08, 1.6059043836821613e-10, -7.647163731819816e-13, 2.8114572543455206e-15,
};

/* Four terms at a time, so that the multiplications need not wait for one another. */
static inline double four_terms(const double *series, double x, double square) {
    return (series[0] + series[1] * x) + (series[2] + series[3] * x) * square;
}

static inline uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static inline double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* For exponents between -700 and 700. */
static inline double plain_exp(double exponent) {
    double shifted = exponent * 1.4426950408889634 + ROUNDER, twos = shifted - ROUNDER;
    double x = exponent - twos * 0.693147180369123816490 - twos * 1.90821492927058770002e-10;
    double x2 = x * x, x4 = x2 * x2;
    double rest = four_terms(EXP_SERIES, x, x2)
                  + x4 * (four_terms(EXP_SERIES + 4, x, x2) + x4 * four_terms(EXP_SERIES + 8, x, x2));
    return from_bits((bits_of(shifted) + 1023) << 52) * (1 + (x + x2 * rest));
}

/* exp(power * logs[k]) for complex numbers as pairs of doubles, and 0 where the log of the modulus is under `floor`. */
VECTORISED static void complex_powers(
    ptrdiff_t count, const double *__restrict logs, double power, double floor, double *__restrict out)
{
    for (ptrdiff_t k = 0; k < count; k++) {
        double exponent = power * logs[2 * k], angle = power * logs[2 * k + 1];
        /* All ones unless the exponent is under the floor. A comparison would keep the loop from being vectorised. */
        uint64_t kept = (bits_of(exponent - floor) >> 63) - 1;
        double modulus = from_bits(bits_of(plain_exp(exponent)) & kept);
        double shifted = angle * 0.6366197723675814 + ROUNDER, turns = shifted - ROUNDER;
        double x = angle - turns * 1.57079632673412561417 - turns * 6.07710050650619224932e-11;
        double x2 = x * x, x4 = x2 * x2, x8 = x4 * x4;
        uint64_t cosine = bits_of(1 + x2 * (four_terms(COS_SERIES, x2, x4) + x8 * four_terms(COS_SERIES + 4, x2, x4)));
        uint64_t sine = bits_of(x + x * x2 * (four_terms(SIN_SERIES, x2, x4) + x8 * four_terms(SIN_SERIES + 4, x2, x4)));
        /* Each quarter turn swaps the two, and changes the sign of one. */
        uint64_t quarters = bits_of(shifted), swap = (cosine ^ sine) & (0 - (quarters & 1));
        out[2 * k] = modulus * from_bits((cosine ^ swap ^ ((quarters + 1) >> 1 << 63)) & kept);
        out[2 * k + 1] = modulus * from_bits((sine ^ swap ^ (quarters >> 1 << 63)) & kept);
    }
}

#undef ROUNDER
#endif
