"""Lay out panels over a density, and fit them to its heights and its exact masses."""

from libc.math cimport INFINITY, ceil, expm1, fabs, isfinite, log

include "extremes.pxi"
include "gauss.pxi"

# A power law is a good polynomial where the distance from its pole changes by no more than exp of this.
cdef double MAX_LOG_RATIO = 0.35


def subdivide(
    const double[::1] marks, double low, double high, double median, double spread, int most_parts, double[::1] out
):
    """Put edges between sorted marks, in geometric steps from the nearest end of the support, or from the middle.

    `out` needs room for `most_parts` edges to a mark. Returns the number of edges, which are distinct.
    """
    cdef Py_ssize_t i, count = 1
    cdef int part, parts
    cdef double left, right, pole, growth, edge
    with nogil:
        out[0] = marks[0]
        for i in range(marks.shape[0] - 1):
            left, right = marks[i], marks[i + 1]
            if not right > left:
                continue
            pole = low if left - low <= high - right else high
            if pole == median or not fabs(pole - median) < 1e3 * spread + fabs(left - median):
                pole = median - spread if left >= median else median + spread
            growth = log((right - pole) / (left - pole))
            if not (isfinite(growth) and fabs(growth) > 1e-9):
                growth = 1e-9
            parts = <int>clip(ceil(fabs(growth) / MAX_LOG_RATIO), 2, most_parts)
            for part in range(1, parts):
                edge = left + (right - left) * (expm1(growth * part / parts) / expm1(growth))
                if out[count - 1] < edge < right:
                    out[count] = edge
                    count += 1
            out[count] = right
            count += 1
    return count


cdef inline double node_at(const double* edges, int node) noexcept nogil:
    cdef double half = 0.5 * (edges[1] - edges[0])
    return (edges[0] + half) + half * GAUSS_NODES[node]


def place_nodes(const double[::1] edges, double[:, ::1] out):
    """Set each row of `out` to a panel's Gauss nodes."""
    cdef Py_ssize_t i
    cdef int node
    with nogil:
        for i in range(out.shape[0]):
            for node in range(NODES):
                out[i, node] = node_at(&edges[i], node)


cdef double edge_reaching(const double* edges, const double* below, Py_ssize_t last, double chance) noexcept nogil:
    cdef Py_ssize_t i = 0
    while i < last and below[i] < chance:
        i += 1
    return edges[i]


def fit(
    const double[::1] edges, const double[::1] below, const double[::1] above, double under, double over,
    double[:, ::1] heights, double[::1] masses, double[::1] missed,
):
    """Scale the densities in `heights` to the exact `masses`, for a coordinate from -1 to 1 over each panel.

    `below` and `above` are the tails at the edges. The first panel takes in the mass `under`, and the last `over`.
    `missed` receives what each panel's polynomial missed before. Returns the greatest miss, and the total misfit.
    """
    cdef Py_ssize_t i, count = masses.shape[0]
    cdef int node
    cdef double mass, fitted, width, bulk, worst = 0, misfit = 0, total = 0
    cdef bint usable
    with nogil:
        bulk = edge_reaching(&edges[0], &below[0], count, 0.9) - edge_reaching(&edges[0], &below[0], count, 0.1)
        for i in range(count):
            mass = greater(0, below[i + 1] - below[i] if below[i + 1] < above[i] else above[i] - above[i + 1])
            width = edges[i + 1] - edges[i]
            fitted = 0
            for node in range(NODES):
                heights[i, node] *= 0.5 * width
                fitted += heights[i, node] * GAUSS_WEIGHTS[node]
            usable = 0 < fitted < INFINITY
            # The shape of a panel that is minute beside the whole distribution is of no account.
            missed[i] = (fabs(fitted - mass) if usable else mass) * lesser(1, width * 1e3 / greater(bulk, 1e-300))
            worst = greater(missed[i], worst)
            misfit += missed[i]
            mass += (under if i == 0 else 0) + (over if i == count - 1 else 0)
            for node in range(NODES):
                heights[i, node] = heights[i, node] * (mass / fitted) if usable else 0.5 * mass
            masses[i] = mass
            total += mass
    return worst, misfit + fabs(1 - total)


def summarise(const double[::1] edges, const double[::1] masses, const double[:, ::1] heights, double[::1] shares):
    """Share each panel's mass between its edges so as to keep its mean. Returns the panels' mean and variance."""
    cdef Py_ssize_t i, heaviest = 0
    cdef int node
    cdef double mass, lean, distance, mean = 0, variance = 0
    with nogil:
        # The mean is summed from inside the bulk, which may be narrow and far from 0.
        for i in range(masses.shape[0]):
            if masses[i] > masses[heaviest]:
                heaviest = i
        shares[0] = 0
        for i in range(masses.shape[0]):
            lean = 0
            for node in range(NODES):
                mass = heights[i, node] * GAUSS_WEIGHTS[node]
                lean += mass * GAUSS_NODES[node]
                mean += mass * (node_at(&edges[i], node) - edges[heaviest])
            shares[i] += 0.5 * (masses[i] - lean)
            shares[i + 1] = 0.5 * (masses[i] + lean)
        mean += edges[heaviest]
        for i in range(masses.shape[0]):
            for node in range(NODES):
                distance = node_at(&edges[i], node) - mean
                variance += distance * distance * (heights[i, node] * GAUSS_WEIGHTS[node])
    return mean, variance
