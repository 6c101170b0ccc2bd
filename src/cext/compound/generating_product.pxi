# Part of generating.pyx: products of the transforms of unlike terms.

import numpy as np

cdef enum:
    FEW_SQUARINGS = 1 << 12  # under this exponent, squaring is quicker than a logarithm and an exponential


cdef inline void whole_power(double real, double imaginary, int exponent, double* out) noexcept nogil:
    """The same by squaring. Powers are held less 1, so that a small u keeps its digits."""
    cdef double x = 0, y = 0
    while exponent:
        if exponent & 1:
            x, y = x + real + (x * real - y * imaginary), y + imaginary + (x * imaginary + y * real)
        real, imaginary = real * (2 + real) - imaginary * imaginary, 2 * imaginary * (1 + real)
        exponent >>= 1
    out[0], out[1] = 1 + x, y


def product(const double[:, ::1] u, const double[::1] exponents, double[::1] out):
    """Multiply out by each (1 + u[j]) ** exponents[j]. No factor exceeds 1, so what is negligible stays so."""
    cdef Py_ssize_t j, k
    cdef double real, least = exp(2 * NEGLIGIBLE)
    cdef double[2] factor
    with nogil:
        for j in range(u.shape[0]):
            for k in range(0, out.shape[0], 2):
                if out[k] * out[k] + out[k + 1] * out[k + 1] < least:
                    out[k] = out[k + 1] = 0
                    continue
                if exponents[j] < FEW_SQUARINGS and exponents[j] == <int>exponents[j]:
                    whole_power(u[j, k], u[j, k + 1], <int>exponents[j], factor)
                else:
                    power(u[j, k], u[j, k + 1], exponents[j], factor)
                real = out[k] * factor[0] - out[k + 1] * factor[1]
                out[k], out[k + 1] = real, out[k] * factor[1] + out[k + 1] * factor[0]


cdef struct Term:
    double power, weight, level


def multiply_levels(double[:, ::1] levels, const double[::1] z, const double[:, ::1] table):
    """Multiply the polynomial in t whose coefficients are `levels` by a sum of weight * z**power * t**level.

    Each row of `table` is such a `Term`, in order of power. Higher levels than there are rows are dropped.
    """
    cdef Py_ssize_t k, i, j, level, count = levels.shape[0]
    cdef const Term* terms = <const Term*>&table[0, 0]
    cdef double x, y, reached
    cdef double[:, ::1] factor = np.empty((count, 2))
    with nogil:
        for k in range(0, z.shape[0], 2):
            for level in range(count):
                factor[level, 0] = factor[level, 1] = 0
            x, y, reached = 1, 0, 0
            for i in range(table.shape[0]):
                while reached < terms[i].power:
                    x, y, reached = x * z[k] - y * z[k + 1], x * z[k + 1] + y * z[k], reached + 1
                level = <Py_ssize_t>terms[i].level
                factor[level, 0] += terms[i].weight * x
                factor[level, 1] += terms[i].weight * y
            for level in range(count - 1, -1, -1):
                x = y = 0
                for j in range(level + 1):
                    x += factor[j, 0] * levels[level - j, k] - factor[j, 1] * levels[level - j, k + 1]
                    y += factor[j, 0] * levels[level - j, k + 1] + factor[j, 1] * levels[level - j, k]
                levels[level, k], levels[level, k + 1] = x, y
