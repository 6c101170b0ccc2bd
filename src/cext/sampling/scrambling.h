/* From the bits of Sobol points to scrambled normal scores, in loops that compilers vectorise. */
#ifndef PYDDBP_SCRAMBLING_H
#define PYDDBP_SCRAMBLING_H
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "vector.h"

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

/* Single precision is ample for a random score, and twice as many fit in a vector. */
static inline float single_log(float x) {
    uint32_t bits, root_half = 0x3f3504f3u;
    memcpy(&bits, &x, sizeof bits);
    bits += 0x3f800000u - root_half;
    float twos = (int32_t)(bits >> 23) - 127;
    bits = (bits & 0x007fffffu) + root_half;
    memcpy(&x, &bits, sizeof x);
    float s = (x - 1) / (x + 1), s2 = s * s;
    return twos * 0.693147181f + s * (2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7))));
}

/* Chebyshev's interpolant of the normal score at level (1 + q) / 2, over q, for 32-bit levels. Its variable is the root
   of 6 - log(1 - q^2), scaled to lie between -1 and 1. With rounding, its relative error is under 1e-6. */
static const float SCORE_SERIES[16] = {
    3.96713801f, 2.57225988f, -0.270827457f, 0.11228619f, -0.000494064732f, -0.0841440061f, 0.119626328f,
    -0.108248247f, 0.0736637982f, 0.0237336119f, -0.141289472f, 0.0865918943f, 0.0678817905f, -0.0674401449f,
    -0.0114100975f, 0.0159355496f,
};

/* The points `low[i] ^ high`, scrambled, as offsets from the middle of their range. */
VECTORISED static void scramble_points(
    int count, const uint32_t *__restrict low, uint32_t high, uint32_t seed, int32_t *__restrict out)
{
    for (int i = 0; i < count; i++)
        out[i] = (int32_t)(scrambled(low[i] ^ high, seed) ^ 0x80000000u);
}

VECTORISED static void to_scores(int count, const int32_t *__restrict points, double *__restrict out) {
    const float unit = 1 / 2147483648.f, *c = SCORE_SERIES;
    for (int i = 0; i < count; i++) {
        int32_t from_middle = points[i] < 0 ? ~points[i] : points[i];
        float q = (points[i] + 0.5f) * unit, rest = (0x7fffffff - from_middle + 0.5f) * unit;
        float t = sqrtf(6 - single_log(rest * (2 - rest))) * 0.713246292f - 2.74708948f, t2 = t * t;
        float even = c[0] + t2 * (c[2] + t2 * (c[4] + t2 * (c[6] + t2 * (c[8] + t2 * (c[10] + t2 * (c[12] + t2 * c[14]))))));
        float odd = c[1] + t2 * (c[3] + t2 * (c[5] + t2 * (c[7] + t2 * (c[9] + t2 * (c[11] + t2 * (c[13] + t2 * c[15]))))));
        out[i] = q * (even + t * odd);
    }
}

#endif
