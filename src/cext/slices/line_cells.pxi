# A line's cells, which give their mass to each band's lattice and take the backward message from it.

from libc.math cimport INFINITY, floor

cdef extern from "lanes.h" nogil:
    ctypedef struct Cell:
        double[<int>LANES] middle, rise, curve, nearest, furthest, reach
        double[3][<int>LANES] moments
    ctypedef struct Target:
        double* values
        double scale, radius, origin, end, has_inner, is_exact
    void place_cell(
        Cell* cell, const double* masses, const double* around, const double* shape, const double* anchors,
        const double* per_step, const double* least,
    )
    void visit(Cell* cell, Target target, Py_ssize_t parts, bint is_backward)

# A cell is cut into parts no wider than this many lattice steps, or its two Gauss points would show as a ripple.
cdef double WIDEST_PART = 1.25, MOST_PARTS = 4096.0
# The shape of a cell whose density has neither slope nor bend.
cdef double[6] LEVEL = [0, 0, 0, 0, 0, 0]

cdef struct Pack:  # the slices in the lanes
    double[<int>LANES] per_step, weights, least  # masses under `least` are dropped
    (const double*)[<int>LANES] masses, values, anchors
    (double*)[<int>LANES] posterior
    const Py_ssize_t* neighbours
    const double* shapes
    double radius  # of each band, in its own steps
    Py_ssize_t cells, bands, work
    bint is_exact, has_own_values

cdef struct Line:
    Py_ssize_t index, start, stop  # its cells, without the negligible ones at the ends
    double low, high  # the range of those, in the first band's steps from the anchor

cdef struct Link:  # of one line in one band
    Message near, far  # its mass inside the band, and in it
    Message within, reached  # of the lines before it


cdef Line line_of(const Pack* pack, Py_ssize_t index, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Line line = Line(index, stop, start, INFINITY, -INFINITY)
    cdef Py_ssize_t lane, cell, first, last
    cdef double low = 0.0, high = 0.0, reach
    cdef const double* value
    for lane in range(LANES):
        first, last = start, stop
        while first < last and not pack.masses[lane][first] > pack.least[lane]:
            first += 1
        while first < last and not pack.masses[lane][last - 1] > pack.least[lane]:
            last -= 1
        if first == last:
            continue
        low, high = INFINITY, -INFINITY
        for cell in range(first, last):
            value = pack.values[lane] + 3 * cell
            reach = fabs(value[1]) + fabs(value[2])
            low, high = min(low, value[0] - reach), max(high, value[0] + reach)
        line.start, line.stop = min(line.start, first), max(line.stop, last)
        line.low = min(line.low, (low - pack.anchors[lane][index]) * pack.per_step[lane])
        line.high = max(line.high, (high - pack.anchors[lane][index]) * pack.per_step[lane])
    return line


cdef void cover(const Pack* pack, const Line* line, Link* links) noexcept nogil:
    """Zeros on the lattice points that the line's mass in each band reaches."""
    cdef double scale = 1.0, inner = 0.0, low, high
    cdef Py_ssize_t band
    for band in range(pack.bands):
        low, high = line.low * scale, line.high * scale
        low, high = (
            max(low, -pack.radius if low <= -inner else inner), min(high, pack.radius if high >= inner else -inner)
        )
        if low <= high:
            reset(&links[band].far, <Py_ssize_t>floor(low) - 2, <Py_ssize_t>(floor(high) - floor(low)) + 6)
        else:
            reset(&links[band].far, 0, 0)
        scale, inner = scale / 4, pack.radius / 8


cdef vectorised transfer(Pack* pack, const Line* line, Link* links, Message* masses, bint is_backward) noexcept nogil:
    """Add the line's mass to each band's `far`; or backwards, weigh its cells by the slopes that those hold."""
    cdef Cell cell
    cdef double[<int>LANES] anchors
    cdef double nearest, furthest, widest, inner, outer, scale
    cdef const double* value
    cdef Message* far
    cdef Py_ssize_t index, lane, band, k, parts, first = max(line.start - 2, 0)
    reset(masses, first, min(line.stop + 2, pack.cells) - first)
    if masses.is_lost:
        return
    for lane in range(LANES):
        anchors[lane] = pack.anchors[lane][line.index]
        for index in range(masses.size):
            masses.values[index * LANES + lane] = pack.masses[lane][first + index]
    for index in range(line.start, line.stop):
        if pack.has_own_values:
            for lane in range(LANES):
                value = pack.values[lane] + 3 * index
                cell.middle[lane], cell.rise[lane], cell.curve[lane] = value[0], value[1], value[2]
        else:
            value = pack.values[0] + 3 * index
            for lane in range(LANES):
                cell.middle[lane], cell.rise[lane], cell.curve[lane] = value[0], value[1], value[2]
        first = pack.neighbours[index]
        place_cell(
            &cell, point_of(masses, index), point_of(masses, first if first >= 0 else index),
            pack.shapes + 6 * index if first >= 0 else &LEVEL[0], anchors, pack.per_step, pack.least,
        )
        nearest, furthest, scale, inner, outer = INFINITY, -1.0, 1.0, -1.0, pack.radius
        for lane in range(LANES):
            nearest, furthest = min(nearest, cell.nearest[lane]), max(furthest, cell.furthest[lane])
        if is_backward:
            memset(cell.moments, 0, sizeof(cell.moments))
        for band in range(pack.bands):
            if furthest <= inner:
                break
            far, widest = &links[band].far, 0.0
            if nearest < outer and far.size > 3:
                for lane in range(LANES):
                    widest = max(widest, cell.reach[lane] * (cell.nearest[lane] < outer))
                parts = 1 + <Py_ssize_t>min(widest * scale * (2 / WIDEST_PART), MOST_PARTS)
                visit(&cell, target_in(far, pack, band, scale), parts, is_backward)
                pack.work += 60 + 60 * parts
            scale, inner, outer = scale / 4, outer / 2, outer * 4
        for lane in range(LANES if is_backward else 0):
            for k in range(3):
                pack.posterior[lane][3 * index + k] += pack.weights[lane] * cell.moments[k][lane]


cdef inline Target target_in(const Message* far, const Pack* pack, Py_ssize_t band, double scale) noexcept nogil:
    cdef double origin = far.first + 1 - 0.5 * pack.is_exact
    return Target(far.values, scale, pack.radius, origin, far.size - 3, band > 0, pack.is_exact)
