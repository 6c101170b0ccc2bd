/* exp in single precision, of which twice as many fit in a vector. It is never under exp(-80). */
#ifndef PYDDBP_SINGLE_EXP_H
#define PYDDBP_SINGLE_EXP_H
#include <math.h>
#include <stdint.h>
#include <string.h>

static inline float single_exp(float exponent) {
    float x = exponent < -80 ? -80 : exponent, shifted = x * 1.44269504f + 12582912.f, twos = shifted - 12582912.f, scale;
    uint32_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 127) << 23;
    memcpy(&scale, &bits, sizeof scale);
    x = x - twos * 0.693359375f + twos * 2.12194440e-4f;
    x = scale * (1 + x * (1 + x * (1.f / 2 + x * (1.f / 6 + x * (1.f / 24 + x * (1.f / 120 + x * (1.f / 720)))))));
    return exponent > 85 ? INFINITY : x;
}

#endif
