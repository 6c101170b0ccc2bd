/* From the bits of Sobol points to scrambled normal scores, in loops that compilers vectorise. */
#ifndef PYDDBP_SCRAMBLING_H
#define PYDDBP_SCRAMBLING_H
#include "logarithms.h"

/* Owen's nested scrambling of a fraction whose bits are given in reverse. Each step carries only from low bits to
   high ones, so a digit is flipped by a hash of the digits before it (Laine and Karras 2011, Burley 2020). */
static inline uint32_t scrambled(uint32_t x, uint32_t seed) {
    x ^= x * 0x3d20adeau;
    x += seed;
    x *= (seed >> 16) | 1;
    x ^= x * 0x05526c56u;
    x ^= x * 0x53a22864u;
    x = (x & 0x55555555u) << 1 | (x >> 1 & 0x55555555u);
    x = (x & 0x33333333u) << 2 | (x >> 2 & 0x33333333u);
    x = (x & 0x0f0f0f0fu) << 4 | (x >> 4 & 0x0f0f0f0fu);
    x = (x & 0x00ff00ffu) << 8 | (x >> 8 & 0x00ff00ffu);
    return x << 16 | x >> 16;
}

/* The points `low[i] ^ high`, scrambled and spread over the open range from -1 to 1. */
VECTORISED static void spread_points(
    int count, const uint32_t *__restrict low, uint32_t high, uint32_t seed, double *__restrict out)
{
    for (int i = 0; i < count; i++)
        out[i] = ((int32_t)(scrambled(low[i] ^ high, seed) ^ 0x80000000u) + 0.5) * (1 / 2147483648.0);
}

/* Chebyshev's interpolant of the normal score at level (1 + q) / 2, over q, for 32-bit levels. Its variable is the root
   of 2 - log(1 - q^2), scaled to lie between -1 and 1, and its relative error is under 1e-8. */
static const double SCORE_SERIES[20] = {
    3.7225226861228, 2.719365678929663, -0.10764906932000484, -0.02132623627851167,
    0.14197049665912084, -0.21296240599743257, 0.16946317482317427, -0.01674329794098811,
    -0.13712597101268217, 0.1775561785381683, -0.07779213604324012, -0.10175897090321087,
    0.19075966622076518, -0.043179414951009666, -0.14301388894782574, 0.08732936314045217,
    0.053668170198216084, -0.04648881319444625, -0.008514396357350051, 0.009182525891810655,
};

VECTORISED static void to_scores(int count, double *values) {
    for (int i = 0; i < count; i++) {
        double q = values[i], t = sqrt(2 - plain_log((1 - q) * (1 + q))) * 0.5807589521268095 - 1.821317186567321;
        double t2 = t * t, t4 = t2 * t2, t8 = t4 * t4;
        values[i] = q * (four_terms(SCORE_SERIES, t, t2) + t4 * four_terms(SCORE_SERIES + 4, t, t2)
                         + t8 * (four_terms(SCORE_SERIES + 8, t, t2) + t4 * four_terms(SCORE_SERIES + 12, t, t2)
                                 + t8 * four_terms(SCORE_SERIES + 16, t, t2)));
    }
}

#endif
