"""Messages both ways along the partial sums of independent lines, slice by slice.

Long tails need wide lattices and the bulk a fine one. So the outcomes are parted into bands, by the line that lies
furthest from its anchor, and each band has a lattice of its own. Two messages run along it: `within`, for the outcomes
in which all lines so far are nearer than the band, and `reached`, for those in which one at least is in it.
The arguments are the tuples of `_engines/slices/chain.py`, which gives their shapes.
"""

from libc.math cimport INFINITY, floor
from libc.stdlib cimport calloc, free

include "lattice_messages.pxi"

# From one band to the next, the radius and the spacing grow by this factor.
cdef double BAND_RATIO = 4.0
# A cell is cut into parts no wider than this many lattice steps, or its two Gauss points would show as a ripple.
cdef double WIDEST_PART = 1.25, GAUSS_POINT = 0.5773502691896258
cdef Py_ssize_t MOST_PARTS = 4096
# A ripple does no harm in a cell whose mass is under this multiple of the least that is kept.
cdef double FAINT = 1e3

cdef struct Link:
    Message near, far, whole  # the line's mass inside the band, in it, and both
    Message within, reached  # of the lines before this one

cdef struct Line:
    Py_ssize_t start, stop  # its cells, among those of all lines
    double anchor
    const double* masses
    const double* values
    const Py_ssize_t* neighbours
    const double* shapes

cdef struct Band:
    double spacing, radius, least  # masses under `least` are dropped
    bint is_first, is_exact

cdef enum:
    # Working messages. A slope is the derivative of the evidence's probability by the message of that name.
    RAW_NEAR, RAW_FAR, SCRATCH, WITHIN_SLOPE, REACHED_SLOPE, NEXT_WITHIN_SLOPE, NEXT_REACHED_SLOPE, WORKING


cdef inline double window(double distance) noexcept nogil:
    """Falls smoothly from 1 at half the radius to 0 at the radius, in units of which the distance is."""
    if distance <= 0.5:
        return 1.0
    cdef double u = max(2 - 2 * distance, 0.0)
    return u * u * u * (10 - u * (15 - 6 * u))


cdef inline void swap(Message* one, Message* other) noexcept nogil:
    one[0], other[0] = other[0], one[0]


cdef class Sweeper:
    """One thread's room for the sweeps of a few slices."""

    cdef const Py_ssize_t[::1] starts, neighbours
    cdef const double[:, :, ::1] shapes, values
    cdef const double[:, ::1] masses, anchors
    cdef const double[::1] spacing, radius, smoothing, weights, least, edges, likelihood, spikes
    cdef double[::1] totals, evidence
    cdef double[:, :, ::1] posterior
    cdef bint is_exact, has_posterior
    cdef Py_ssize_t lines, work
    cdef Link* links
    cdef Message[<int>WORKING] working

    def __cinit__(self, cells, masses, values, lattices, reading, sums):
        self.starts, self.neighbours, self.shapes = cells.starts, cells.neighbours, cells.shapes
        self.masses, self.values, self.is_exact = masses, values, cells.step > 0
        self.anchors, self.spacing, self.radius = lattices.anchors, lattices.spacing, lattices.radius
        self.smoothing, self.weights, self.least = lattices.smoothing, lattices.weights, lattices.least
        self.edges, self.likelihood, self.spikes = reading.edges, reading.likelihood, reading.spikes
        self.totals, self.evidence, self.posterior = sums.totals, sums.evidence, sums.posterior
        self.has_posterior, self.lines = self.posterior.shape[0] > 0, self.starts.shape[0] - 1
        self.links = <Link*>calloc(self.lines + 1, sizeof(Link))
        if self.links == NULL:
            raise MemoryError

    def __dealloc__(self):
        for index in range(self.message_count() if self.links != NULL else 0):
            free(self.message(index).values)
        free(self.links)

    cdef Py_ssize_t message_count(self) noexcept nogil:
        return WORKING + (self.lines + 1) * (sizeof(Link) // sizeof(Message))

    cdef Message* message(self, Py_ssize_t index) noexcept nogil:
        return &self.working[index] if index < WORKING else <Message*>self.links + (index - WORKING)

    def run(self):
        """Add to the sums. Returns the work done, in nominal nanoseconds."""
        cdef Py_ssize_t row
        with nogil:
            for row in range(self.masses.shape[0]):
                self.sweep(row)
        for row in range(self.message_count()):
            if self.message(row).is_lost:
                raise MemoryError
        return self.work

    cdef void sweep(self, Py_ssize_t row) noexcept nogil:
        cdef Band band = Band(self.spacing[row], self.radius[row], self.least[row], True, self.is_exact)
        cdef double origin = 0.0, furthest = 0.0, chance
        cdef const double* value = &self.values[row % self.values.shape[0], 0, 0]
        cdef Py_ssize_t line, cell
        for line in range(self.lines):
            origin += self.anchors[row, line]
            for cell in range(self.starts[line], self.starts[line + 1]):
                if self.masses[row, cell] > band.least:
                    furthest = max(furthest, fabs(value[3 * cell] - self.anchors[row, line]) + extent(value + 3 * cell))
        if band.is_exact:
            band.radius = 2 * furthest + band.spacing
        while furthest < INFINITY and band.radius > 0:
            self.forward(row, &band)
            chance = self.read(row, &band, origin)
            self.evidence[row] += chance
            if self.has_posterior and fabs(chance) > band.least:
                self.backward(row, &band)
            if 0.5 * band.radius >= furthest:
                break
            band.spacing, band.radius, band.is_first = BAND_RATIO * band.spacing, BAND_RATIO * band.radius, False

    cdef void forward(self, Py_ssize_t row, const Band* band) noexcept nogil:
        cdef Message* working = self.working
        cdef Link* link = self.links
        cdef Message* start = &link.reached if band.is_first else &link.within
        cdef Py_ssize_t line
        link.reached.size = link.within.size = 0
        # The reading blurs by one more B-spline, which the first message undoes beforehand.
        smoothing_kernel(&working[<int>SCRATCH], self.smoothing[row] / band.spacing)
        sharpen(start, &working[<int>SCRATCH], band)
        for line in range(self.lines):
            link = self.links + line
            self.transfer(row, line, band, False)
            trim(&working[<int>RAW_NEAR], band.least)
            trim(&working[<int>RAW_FAR], band.least)
            sharpen(&link.near, &working[<int>RAW_NEAR], band)
            sharpen(&link.far, &working[<int>RAW_FAR], band)
            combine(&link.whole, &link.near, &link.far)
            convolve(&link[1].within, &link.within, &link.near)
            convolve(&working[<int>RAW_NEAR], &link.within, &link.far)
            convolve(&working[<int>RAW_FAR], &link.reached, &link.whole)
            combine(&link[1].reached, &working[<int>RAW_NEAR], &working[<int>RAW_FAR])
            trim(&link[1].within, band.least)
            trim(&link[1].reached, band.least)
            self.work += 500 + (link.within.size + link.reached.size) * link.whole.size // 4

    cdef double read(self, Py_ssize_t row, const Band* band, double origin) noexcept nogil:
        """Add the total's masses to its cells. Give the chance of the evidence, and leave its slope."""
        cdef const Message* total = &self.links[self.lines].reached
        cdef Message* slope = &self.working[<int>REACHED_SLOPE]
        cdef Py_ssize_t point, cell, first = 0, count = self.edges.shape[0]
        cdef double place, passed, below, share, distance, chance = 0.0, inverse = 1 / band.spacing
        cdef double reach = 0.0 if band.is_exact else 2 * band.spacing
        reset(slope, total.first, total.size)
        for point in range(slope.size):
            place = origin + (total.first + point) * band.spacing
            while first < count and self.edges[first] <= place - reach:
                first += 1
            passed, cell = 0.0, first
            while passed < 1:
                below = 1.0
                if cell < count and not band.is_exact:
                    distance = (self.edges[cell] - place) * inverse
                    below = spline_below(distance)
                    if self.spikes[cell] != 0:
                        slope.values[point] += self.spikes[cell] * spline_height(distance) * inverse
                share, passed = below - passed, below
                self.totals[cell] += self.weights[row] * total.values[point] * share
                slope.values[point] += self.likelihood[cell] * share
                cell += 1
            chance += slope.values[point] * total.values[point]
        self.work += 10 * slope.size + 10 * count
        return chance

    cdef void backward(self, Py_ssize_t row, const Band* band) noexcept nogil:
        cdef Message* working = self.working
        cdef Message* within = &working[<int>WITHIN_SLOPE]
        cdef Message* reached = &working[<int>REACHED_SLOPE]
        cdef Message* scratch = &working[<int>SCRATCH]
        cdef Link* link
        cdef Py_ssize_t line
        within.size = 0
        for line in range(self.lines - 1, -1, -1):
            link = self.links + line
            reset(scratch, link.far.first, link.far.size)
            add_shifted(scratch, &link.reached, reached, -1)
            add_shifted(scratch, &link.within, reached, -1)
            sharpen(&working[<int>RAW_FAR], scratch, band)
            reset(scratch, link.near.first, link.near.size)
            add_shifted(scratch, &link.reached, reached, -1)
            add_shifted(scratch, &link.within, within, -1)
            sharpen(&working[<int>RAW_NEAR], scratch, band)
            self.transfer(row, line, band, True)
            reset(&working[<int>NEXT_WITHIN_SLOPE], link.within.first, link.within.size)
            add_shifted(&working[<int>NEXT_WITHIN_SLOPE], &link.near, within, -1)
            add_shifted(&working[<int>NEXT_WITHIN_SLOPE], &link.far, reached, -1)
            reset(&working[<int>NEXT_REACHED_SLOPE], link.reached.first, link.reached.size)
            add_shifted(&working[<int>NEXT_REACHED_SLOPE], &link.whole, reached, -1)
            swap(within, &working[<int>NEXT_WITHIN_SLOPE])
            swap(reached, &working[<int>NEXT_REACHED_SLOPE])
            self.work += 500 + (link.within.size + link.reached.size) * (link.whole.size + 8) // 2

    cdef void transfer(self, Py_ssize_t row, Py_ssize_t index, const Band* band, bint is_backward) noexcept nogil:
        """Spread a line's cells over the raw messages; or backwards, weigh its cells by the slopes that those hold."""
        cdef Line line = Line(
            self.starts[index], self.starts[index + 1], self.anchors[row, index], &self.masses[row, 0],
            &self.values[row if self.values.shape[0] > 1 else 0, 0, 0], &self.neighbours[0], &self.shapes[0, 0, 0],
        )
        cdef Message* near = &self.working[<int>RAW_NEAR]
        cdef Message* far = &self.working[<int>RAW_FAR]
        cdef double* moments
        if is_backward:
            moments = &self.posterior[row if self.posterior.shape[0] > 1 else 0, 0, 0]
            self.work += visit_cells(line, band[0], near[0], far[0], moments, self.weights[row])
        else:
            make_room(&line, band, near, far)
            self.work += visit_cells(line, band[0], near[0], far[0], NULL, 0.0)


cdef void make_room(const Line* line, const Band* band, Message* near, Message* far) noexcept nogil:
    cdef double low = INFINITY, high = -INFINITY, inner = band.radius / BAND_RATIO
    cdef Py_ssize_t cell
    for cell in range(line.start, line.stop):
        if line.masses[cell] > band.least:
            low = min(low, line.values[3 * cell] - line.anchor - extent(line.values + 3 * cell))
            high = max(high, line.values[3 * cell] - line.anchor + extent(line.values + 3 * cell))
    cover(far, max(low, -band.radius) / band.spacing, min(high, band.radius) / band.spacing)
    if not band.is_first and max(-low, high) <= 0.5 * inner:
        far.size = 0
    cover(near, max(low, -inner) / band.spacing, -INFINITY if band.is_first else min(high, inner) / band.spacing)


cdef inline Py_ssize_t visit_cells(
    Line line, Band band, Message near, Message far, double* moments, double weight
) noexcept nogil:
    """Forwards without `moments`. Places are counted in lattice steps from the anchor. Returns the work done."""
    cdef double inverse = 1 / band.spacing, radius = band.radius * inverse, per_radius = 1 / radius
    cdef double middle, rise, curve, reach, mass, slope, bend, half, t, x, share, inside, gain
    cdef double[3] sums
    cdef const double* shape
    cdef const double* around
    cdef Py_ssize_t cell, parts, point, work = 0
    cdef bint is_backward = moments != NULL, is_near
    cdef Step in_near = step_in(&near, band.is_exact, is_backward), in_far = step_in(&far, band.is_exact, is_backward)
    for cell in range(line.start, line.stop):
        mass, middle = line.masses[cell], (line.values[3 * cell] - line.anchor) * inverse
        rise, curve = line.values[3 * cell + 1] * inverse, line.values[3 * cell + 2] * inverse
        reach = fabs(rise) + fabs(curve)
        if not mass > band.least or fabs(middle) - reach >= radius:
            continue
        slope = bend = sums[0] = sums[1] = sums[2] = 0.0
        if line.neighbours[cell] >= 0:
            shape, around = line.shapes + 6 * cell, line.masses + line.neighbours[cell]
            slope = shape[0] * around[0] + shape[1] * around[1] + shape[2] * around[2]
            bend = shape[3] * around[0] + shape[4] * around[1] + shape[5] * around[2]
        is_near = not band.is_first and (fabs(middle) + reach) * (2 * BAND_RATIO) <= radius
        if is_near and reach < 0.5 * WIDEST_PART and not is_backward:
            # The usual case by far: the loop below, for one part that no window touches.
            x, share = middle + curve * (1.0 / 3), 0.5 * GAUSS_POINT * slope
            touch(&in_near, x - GAUSS_POINT * rise, 0.5 * mass - share)
            touch(&in_near, x + GAUSS_POINT * rise, 0.5 * mass + share)
            work += 8
            continue
        parts = 1 + <Py_ssize_t>min(reach * (2 / WIDEST_PART), <double>MOST_PARTS)
        parts = parts if mass > FAINT * band.least else min(parts, 2)
        half, work = 1.0 / parts, work + 20 * parts
        for point in range(2 * parts):
            t = ((point | 1) + GAUSS_POINT * (2 * (point & 1) - 1)) * half - 1
            x, share = middle + t * (rise + t * curve), 0.5 * half * (mass + slope * t + bend * (1.5 * t * t - 0.5))
            inside = 0.0 if band.is_first else window(fabs(x) * per_radius * BAND_RATIO)
            gain = touch(&in_near, x, share * inside) if inside else 0.0
            if not is_near:
                gain += touch(&in_far, x, share * (window(fabs(x) * per_radius) - inside))
            sums[0], sums[1], sums[2] = sums[0] + gain, sums[1] + gain * t, sums[2] + gain * t * t
        for point in range(3 if is_backward else 0):
            moments[3 * cell + point] += weight * sums[point]
    move(&in_near, -1)
    move(&in_far, -1)
    return work


cdef inline double extent(const double* value) noexcept nogil:
    """How far a cell's values may lie from the one in its middle."""
    return fabs(value[1]) + fabs(value[2])


cdef inline void cover(Message* message, double low, double high) noexcept nogil:
    """Zeros on the lattice points that masses between these places reach."""
    if low <= high:
        reset(message, <Py_ssize_t>floor(low) - 2, <Py_ssize_t>(floor(high) - floor(low)) + 6)
    else:
        reset(message, 0, 0)


cdef inline void sharpen(Message* out, const Message* raw, const Band* band) noexcept nogil:
    convolve(out, &LEAVE if band.is_exact else &SHARPEN, raw)
