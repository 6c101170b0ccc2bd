"""The peaks of a claim's transform, from which _aggregate/combs.py tells whether its totals are combs."""

from libc.math cimport fabs, pow, sqrt

include "extremes.pxi"


cdef inline double squared_modulus(const double* less_one) noexcept nogil:
    return (1 + less_one[0]) * (1 + less_one[0]) + less_one[1] * less_one[1]


def band_moduli(const double[::1] transform, const Py_ssize_t[::1] bands, const double[::1] low_bands, double[::1] out):
    """The greatest modulus of a claim's transform in each band of frequencies.

    `transform` is less 1, in pairs of doubles. `out` starts with the `low_bands`, which are shares of the first
    frequency, and goes on with the bands between each two indices of `bands`.
    """
    cdef Py_ssize_t band, k
    cdef double before, here, after, slope, bend, peak
    with nogil:
        # Below the first frequency, the modulus is that of a normal distribution.
        for band in range(low_bands.shape[0]):
            out[band] = pow(lesser(squared_modulus(&transform[2]), 1), 0.5 * low_bands[band] * low_bands[band])
        for band in range(bands.shape[0] - 1):
            peak = 0
            for k in range(bands[band], bands[band + 1] + (band + 2 == bands.shape[0])):
                before, after = squared_modulus(&transform[2 * k - 2]), squared_modulus(&transform[2 * k + 2])
                here = squared_modulus(&transform[2 * k])
                # The top of the parabola through each three neighbours, where it lies between them.
                slope, bend = (after - before) / 2, after - 2 * here + before
                peak = greater(here - slope * slope / (2 * bend) if fabs(slope) < -bend else here, peak)
            out[low_bands.shape[0] + band] = sqrt(lesser(peak, 1))
