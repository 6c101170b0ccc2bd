"""Generating functions of counts, at a severity's transform 1 + u. Complex numbers are pairs of doubles."""

from libc.math cimport INFINITY, atan2, cos, exp, expm1, log, log1p, sin
from libc.stdint cimport int64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset


cdef extern from "exponentials.h" nogil:
    void complex_powers(Py_ssize_t count, const double* logs, double power, double floor, double* out)

include "extremes.pxi"
include "fields.pxi"
include "vector.pxi"

cdef enum:
    STRIP = 64  # frequencies that go through a polynomial together, and half as many through an exponential

# The log of a modulus that no sum of terms can lift above rounding.
cdef double NEGLIGIBLE = -46


cdef inline double log_modulus(double real, double imaginary) noexcept nogil:
    """log |1 + u|, accurate for small u."""
    cdef double growth = real * (2 + real) + imaginary * imaginary
    return 0.5 * (log1p(growth) if growth > -0.5 else log((1 + real) * (1 + real) + imaginary * imaginary))


cdef inline void power(double real, double imaginary, double exponent, double* out) noexcept nogil:
    """(1 + u) ** exponent."""
    cdef double angle = exponent * atan2(imaginary, 1 + real)
    cdef double modulus = exp(exponent * log_modulus(real, imaginary)) if exponent != 0 else 1
    out[0] = modulus * cos(angle)
    out[1] = modulus * sin(angle)


cdef void fill_logs(const double* v, double b, double weakest, Py_ssize_t width, double* out) noexcept nogil:
    """The complex logs of 1 + b v. Where even the `weakest` power of one is negligible, any very low value will do."""
    cdef Py_ssize_t k
    cdef double real, imaginary, limit = expm1(2 * NEGLIGIBLE / weakest) if weakest > 4 else -2
    for k in range(0, width, 2):
        real, imaginary = b * v[k], b * v[k + 1]
        out[k], out[k + 1] = -1e3, 0
        if real * (2 + real) + imaginary * imaginary > limit:
            out[k], out[k + 1] = greater(-1e300, log_modulus(real, imaginary)), atan2(imaginary, 1 + real)


cdef void fill_powers(const double* logs, double exponent, Py_ssize_t width, double* out) noexcept nogil:
    """The transform of a smooth total is negligible at all but the lowest frequencies, which are done in strips."""
    cdef Py_ssize_t strip, k, first, stop
    for strip in range((width + STRIP - 1) // STRIP):
        first = k = strip * STRIP
        stop = min(first + STRIP, width)
        while k < stop and exponent * logs[k] < NEGLIGIBLE:
            k += 2
        if k < stop:
            complex_powers((stop - first) // 2, logs + first, exponent, NEGLIGIBLE, out + first)
        else:
            memset(out + first, 0, (stop - first) * sizeof(double))


cdef inline double tilted_chance(double b, double z) noexcept nogil:
    return b if b == 1 else b * z / (1 - b + b * z)


def panjer(
    const double[:, ::1] u, const int64_t[::1] which, const double[::1] a, const double[::1] b, const int64_t[::1] row,
    const double[:] z, double[:, ::1] out,
):
    """Set out[j] to G(z[j] (1 + v)) / G(z[j]) for v = u[which[j]].

    G(1 + v) is (1 + b v) ** a, or exp(a v) where b is 0, with the a and b of row[j]. Tilting keeps that form.
    """
    cdef Py_ssize_t j, grid, width = out.shape[1]
    cdef double chance, weakest
    # For each row of u: the chance for which its logs are held, and then those logs. Many jobs can share them.
    cdef double* held = <double*>calloc(u.shape[0] * (1 + width) + 1, sizeof(double))
    if held == NULL:
        raise MemoryError
    cdef double* logs = held + u.shape[0]
    with nogil:
        weakest = INFINITY
        for j in range(out.shape[0]):
            weakest = lesser(a[row[j]], weakest)
        for j in range(out.shape[0]):
            grid, chance = which[j], tilted_chance(b[row[j]], z[j])
            if chance == 0:
                fill_powers(&u[grid, 0], 0 if b[row[j]] else a[row[j]] * z[j], width, &out[j, 0])
                continue
            if chance != held[grid]:
                fill_logs(&u[grid, 0], chance, weakest if chance == 1 else a[row[j]], width, logs + grid * width)
                held[grid] = chance if chance == 1 or a[row[j]] <= 4 else 0
            fill_powers(logs + grid * width, a[row[j]], width, &out[j, 0])
    free(held)


def panjer_counts(const double[::1] a, const double[::1] b, double[:, ::1] out):
    """Set each row of `out` to a `Count`.

    Returns whether all are Poisson, whether all are fixed, the greatest mean, and the most `Counts.steady_claims`.
    """
    cdef Py_ssize_t row
    cdef bint poisson = True, fixed = True
    cdef double mean, greatest = 0, steady = 0
    cdef Count* count
    for row in range(out.shape[0]):
        mean = a[row] * b[row] if b[row] else a[row]
        count = <Count*>&out[row, 0]
        count.mean, count.variance = mean, mean * (1 - b[row])
        count.least, count.most = a[row] if b[row] == 1 else 0, a[row] if b[row] > 0 or a[row] == 0 else INFINITY
        poisson, fixed, greatest = poisson and b[row] == 0, fixed and b[row] == 1, greater(mean, greatest)
        steady = greater(mean / (2 - b[row]), steady)
    return poisson, fixed, greatest, steady


def panjer_taylor(const double[::1] a, const double[::1] b, double z, double u, double[:, ::1] out):
    """Set each row of `out` to the logs of the Taylor coefficients of that G at z = 1 + u, which is at most 1."""
    cdef Py_ssize_t row, order
    cdef double base, factor, logs
    with nogil:
        for row in range(out.shape[0]):
            base = log1p(b[row] * u) if b[row] * u > -0.5 else log(greater(0, 1 - b[row] + b[row] * z))
            logs = 0
            for order in range(out.shape[1]):
                if b[row] == 0:
                    out[row, order], factor = logs + a[row] * u, a[row]
                else:
                    out[row, order] = logs + (a[row] - order) * base if a[row] != order and logs > -INFINITY else logs
                    factor = (a[row] - order) * b[row]
                logs += log(greater(0, factor) / (order + 1))


def polynomial(const double[::1] u, const double[::1] exponents, const double[::1] weights, double[::1] out):
    """Set out to the sum of weights * (1 + u) ** exponents. The exponents increase, and there is at least one."""
    cdef Py_ssize_t k, n
    cdef double real, imaginary, gap, previous, growth, reach
    cdef double[2] factor
    with nogil:
        for k in range(0, out.shape[0], 2):
            growth = u[k] * (2 + u[k]) + u[k + 1] * u[k + 1]
            reach = 2 * NEGLIGIBLE / log1p(growth) + 4 if -1 < growth < 0 else exponents[exponents.shape[0] - 1]
            real = imaginary = gap = 0
            factor[0], factor[1] = 1, 0
            for n in range(exponents.shape[0] - 1, -1, -1):
                if exponents[n] > reach:
                    continue
                real += weights[n]
                previous = exponents[n - 1] if n else 0
                if exponents[n] - previous != gap:
                    gap = exponents[n] - previous
                    power(u[k], u[k + 1], gap, factor)
                real, imaginary = real * factor[0] - imaginary * factor[1], real * factor[1] + imaginary * factor[0]
            out[k] = real
            out[k + 1] = imaginary


cdef vectorised horner(
    const double* weights, Py_ssize_t terms, const double* u, Py_ssize_t width, double* out
) noexcept nogil:
    """The sum of weights[k] * (1 + u) ** k over a strip. A constant needs no u."""
    cdef Py_ssize_t order, k
    cdef double real
    for k in range(0, width, 2):
        out[k], out[k + 1] = weights[terms - 1], 0
    for order in range(terms - 2, -1, -1):
        for k in range(0, width, 2):
            real = out[k] * (1 + u[k]) - out[k + 1] * u[k + 1] + weights[order]
            out[k + 1] = out[k] * u[k + 1] + out[k + 1] * (1 + u[k])
            out[k] = real


cdef vectorised remove_copies(
    const double* copies, const double* u, const double* v, double weight, double zero, double on_atoms, double scale,
    Py_ssize_t width, double* out,
) noexcept nogil:
    """Subtract `copies` times the continuous part's transform: the claim's, 1 + v, without 0 and the atoms', 1 + u."""
    cdef Py_ssize_t k
    cdef double real, imaginary
    for k in range(width // 2):
        real = (weight * (1 + v[2 * k]) - zero - on_atoms * (1 + u[2 * k])) * scale
        imaginary = (weight * v[2 * k + 1] - on_atoms * u[2 * k + 1]) * scale
        out[2 * k] -= copies[2 * k] * real - copies[2 * k + 1] * imaginary
        out[2 * k + 1] -= copies[2 * k] * imaginary + copies[2 * k + 1] * real


cdef Py_ssize_t tilt_terms(
    const double* masses, Py_ssize_t count, double log_ratio, double log_scale, double* out, double* total
) noexcept nogil:
    """Each order's weight on a tilted lattice. Returns the number of orders that matter."""
    cdef Py_ssize_t order, terms = 1
    out[0] = total[0] = 0
    for order in range(count):
        out[order] = exp(log(masses[order]) + log_ratio * order - log_scale)
        total[0] += out[order]
        if out[order] > 1e-22:
            terms = order + 1
    return terms


cdef double cut_from_terms(const double* masses, Py_ssize_t count, double log_ratio, double log_first) noexcept nogil:
    cdef Py_ssize_t order
    cdef double total = 0
    for order in range(count):
        if masses[order] != 0:
            total -= masses[order] * expm1(log_ratio * order + log_first)
    return total


def remove_terms(
    double[:, ::1] spectra, double[::1] lost, const int64_t[::1] row, const int64_t[::1] which,
    const double[::1] log_scales, const double[:, ::1] pure, const double[:, ::1] mixed, claims, atoms, masses,
):
    """Take exact terms out of spectra, which are divided by exp(log_scales), and out of the mass `lost` to the cuts.

    pure[row[j], k] is the mass of the term with k claims on atoms, and mixed[row[j], k] of that with one continuous
    claim more. `claims` and `atoms` are each a transform less 1, and the weights of `lattice.spread`, with a row for
    each value of `which`. `masses` are the chances of a zero claim, of another atom, and of a continuous claim.
    """
    cdef const double[:, ::1] claim_u = claims[0], claim_weights = claims[1]
    cdef const double[:, ::1] atom_u = atoms[0], atom_weights = atoms[1]
    cdef const Weight* of_claim
    cdef const Weight* of_atom
    cdef double zero = masses[0], atom = masses[1], continuous = masses[2]
    cdef Py_ssize_t j, grid, strip, first, k, width, pure_terms, mixed_terms
    cdef double atom_cut, cut, log_ratio, weight, atom_weight, pure_total, mixed_total
    cdef double[2 * STRIP] values
    cdef double* out
    cdef const double* u
    cdef const double* v
    cdef double* tilted_pure = <double*>malloc((pure.shape[1] + mixed.shape[1]) * sizeof(double))
    if tilted_pure == NULL:
        raise MemoryError
    cdef double* tilted_mixed = tilted_pure + pure.shape[1]
    with nogil:
        for j in range(spectra.shape[0]):
            grid = which[j]
            of_claim, of_atom = <const Weight*>&claim_weights[grid, 0], <const Weight*>&atom_weights[grid, 0]
            atom_cut = lesser(1, of_atom.under + of_atom.over) if atom else 0
            log_ratio = greater(-1e3, log1p(-atom_cut))
            lost[j] -= cut_from_terms(&pure[row[j], 0], pure.shape[1], log_ratio, 0)
            if continuous:
                cut = clip((of_claim.under + of_claim.over - atom * atom_cut) / continuous, 0, 1)
                lost[j] -= cut_from_terms(&mixed[row[j], 0], mixed.shape[1], log_ratio, log1p(-cut))
            lost[j] = greater(0, lost[j])

            weight, atom_weight = of_claim.total, of_atom.total if atom else 0
            log_ratio = greater(-1e3, log(atom_weight))
            pure_terms = tilt_terms(&pure[row[j], 0], pure.shape[1], log_ratio, log_scales[j], tilted_pure, &pure_total)
            mixed_terms = tilt_terms(
                &mixed[row[j], 0], mixed.shape[1], log_ratio, log_scales[j], tilted_mixed, &mixed_total
            )
            if not pure_total + mixed_total * weight > 1e-17:
                continue
            for strip in range((spectra.shape[1] + 2 * STRIP - 1) // (2 * STRIP)):
                first = 2 * STRIP * strip
                width = min(<Py_ssize_t>(2 * STRIP), spectra.shape[1] - first)
                out, u, v = &spectra[j, first], &atom_u[grid, first], &claim_u[grid, first]
                horner(tilted_pure, pure_terms, u, width, values)
                for k in range(width):
                    out[k] -= values[k]
                if continuous:
                    horner(tilted_mixed, mixed_terms, u, width, values)
                    remove_copies(values, u, v, weight, zero, atom * atom_weight, 1 / continuous, width, out)
    free(tilted_pure)


def term_masses(const double[:, ::1] logs, double atom, double continuous, double slight, double[:, :, ::1] out):
    """Set out[0, r, k] to the mass of k claims on atoms, and out[1, r, k] to that of one continuous claim more.

    `logs` are G's Taylor coefficients at the chance of a zero claim, with one order more than `out`. `atom` and
    `continuous` are the other two chances. Returns the first and the last order of more than `slight` mass, or -1.
    """
    cdef Py_ssize_t row, order, first = out.shape[2], last = -1
    cdef double log_power, log_atom = log(atom)
    with nogil:
        for row in range(out.shape[1]):
            for order in range(out.shape[2]):
                log_power = order * log_atom if order else 0
                out[0, row, order] = exp(logs[row, order] + log_power)
                out[1, row, order] = exp(logs[row, order + 1] + log_power) * (order + 1) * continuous
                if out[0, row, order] + out[1, row, order] > slight:
                    first, last = min(first, order), max(last, order)
    return min(first, last), last


def rest_masses(
    const double[:, ::1] logs, const double[:, ::1] pure, const double[:, ::1] mixed, const double[:] most,
    double complete, double slight, double[::1] rest, double[::1] actives,
):
    """Set each row's mass that the terms leave to the lattice, and its chance of any claim.

    They leave none if the `most` claims of a row are fewer than `complete`. Returns the greatest ratio of the first to
    the second, whether any mixed term is more than a `slight` part of the second, and the greatest total of pure terms.
    """
    cdef Py_ssize_t row, order
    cdef double active, on_atoms, on_copies, share = 0, heaviest = 0
    cdef bint has_copies = False
    with nogil:
        for row in range(rest.shape[0]):
            active, on_atoms, on_copies = -expm1(logs[row, 0]), 0, 0
            for order in range(1, pure.shape[1]):
                on_atoms += pure[row, order]
            for order in range(mixed.shape[1]):
                on_copies += mixed[row, order]
            rest[row], actives[row] = 0, active
            if active > 0 and not most[row] < complete:
                rest[row] = greater(1e-300, active - on_atoms - on_copies)
                share = greater(rest[row] / active, share)
            has_copies |= on_copies > slight * active
            heaviest = greater(on_atoms + pure[row, 0], heaviest)
    return share, has_copies, heaviest


include "generating_product.pxi"
