"""Messages both ways along the partial sums of independent lines, in eight slices at a time.

Long tails need wide lattices and the bulk a fine one. So the outcomes are parted into bands, by the line that lies
furthest from its anchor, and each band has a lattice of its own, four times as coarse and as wide as the last. Two
messages run along it: `within`, for the outcomes in which all lines so far are nearer than the band, and `reached`, for
those in which one at least is in it. A *slope* is the derivative of the evidence's probability by a message, and
takes that message's place in the backward pass.
The arguments are the tuples of `_engines/slices/chain.py`, which gives their shapes.
"""

from libc.math cimport ldexp
from libc.stdlib cimport calloc, free, malloc

include "lattice_messages.pxi"
include "line_cells.pxi"

cdef struct Working:
    Message sharpening, raw, inside, whole, one, other


cdef bint release(void* messages, Py_ssize_t size) noexcept nogil:
    """Free the messages in so many bytes, and tell whether any of them ever lacked memory."""
    cdef bint is_lost = messages == NULL and size > 0
    cdef Py_ssize_t index
    for index in range(size // <Py_ssize_t>sizeof(Message) if messages != NULL else 0):
        is_lost |= (<Message*>messages)[index].is_lost
        free((<Message*>messages)[index].room)
    free(messages)
    return is_lost


cdef class Sweeper:
    """One thread's sweeps of a few slices."""

    cdef const Py_ssize_t[::1] starts, neighbours
    cdef const double[:, :, ::1] shapes, values
    cdef const double[:, ::1] masses, anchors
    cdef const double[::1] spacing, smoothing, weights, least, edges, likelihood, spikes
    cdef double[::1] totals, evidence
    cdef double[:, :, ::1] posterior
    cdef double radius
    cdef bint is_lost
    cdef Pack pack
    cdef Line* lines
    cdef Working* working
    cdef Link* links  # [kept, room]: without a backward pass, two lines' are enough
    cdef Py_ssize_t count, kept, room

    def __cinit__(self, cells, masses, values, lattices, reading, sums):
        self.starts, self.neighbours, self.shapes = cells.starts, cells.neighbours, cells.shapes
        self.masses, self.values, self.pack.is_exact = masses, values, cells.step > 0
        self.anchors, self.spacing, self.radius = lattices.anchors, lattices.spacing, lattices.radius
        self.smoothing, self.weights, self.least = lattices.smoothing, lattices.weights, lattices.least
        self.edges, self.likelihood, self.spikes = reading.edges, reading.likelihood, reading.spikes
        self.totals, self.evidence, self.posterior = sums.totals, sums.evidence, sums.posterior
        self.pack.neighbours, self.pack.shapes = &self.neighbours[0], &self.shapes[0, 0, 0]
        self.pack.cells, self.pack.has_own_values = self.masses.shape[1], self.values.shape[0] > 1
        self.count = self.starts.shape[0] - 1
        self.kept = self.count + 1 if self.posterior.shape[0] else 2

    def run(self):
        """Add to the sums. Returns the work done, in nominal nanoseconds."""
        cdef Py_ssize_t row = 0
        with nogil:
            self.lines, self.working = <Line*>malloc(self.count * sizeof(Line)), <Working*>calloc(1, sizeof(Working))
            self.links, self.room, self.is_lost = NULL, 0, self.lines == NULL or self.working == NULL
            while row < self.masses.shape[0] and not self.is_lost:
                self.sweep(row, min(self.masses.shape[0] - row, <Py_ssize_t>LANES))
                row += LANES
            self.is_lost |= release(self.links, self.kept * self.room * sizeof(Link))
            self.is_lost |= release(self.working, sizeof(Working))
            free(self.lines)
        if self.is_lost:
            raise MemoryError
        return self.pack.work

    cdef inline Link* links_of(self, Py_ssize_t line) noexcept nogil:
        return self.links + line % self.kept * self.room

    cdef void sweep(self, Py_ssize_t row, Py_ssize_t lanes) noexcept nogil:
        cdef Py_ssize_t line, band
        cdef bint has_chance = False
        if not self.fill_pack(row, lanes):
            return
        self.begin(row, lanes)
        for line in range(self.count):
            self.forward(line)
        for band in range(self.pack.bands):
            has_chance |= self.read(band, row, lanes)
        for line in range(self.count if has_chance and self.posterior.shape[0] else 0):
            self.backward(self.count - 1 - line)

    cdef bint fill_pack(self, Py_ssize_t first, Py_ssize_t lanes) noexcept nogil:
        """Also make room for its bands. False if it has no mass."""
        cdef Pack* pack = &self.pack
        cdef Py_ssize_t lane, row, index
        cdef double furthest = 0.0
        for lane in range(LANES):
            row = first + min(lane, lanes - 1)
            pack.per_step[lane], pack.weights[lane] = 1 / self.spacing[row], self.weights[row]
            pack.least[lane] = self.least[row] if lane < lanes and 0 < pack.per_step[lane] < INFINITY else INFINITY
            pack.masses[lane], pack.anchors[lane] = &self.masses[row, 0], &self.anchors[row, 0]
            pack.values[lane] = &self.values[row % self.values.shape[0], 0, 0]
            if self.posterior.shape[0]:
                pack.posterior[lane] = &self.posterior[row % self.posterior.shape[0], 0, 0]
        for index in range(self.count):
            self.lines[index] = line_of(pack, index, self.starts[index], self.starts[index + 1])
            furthest = max(furthest, -self.lines[index].low, self.lines[index].high)
            if self.lines[index].start >= self.lines[index].stop or not furthest < INFINITY:
                return False
        pack.radius, pack.bands = 2 * furthest + 1 if pack.is_exact else self.radius, 1
        while ldexp(pack.radius, 2 * pack.bands - 3) < furthest:
            pack.bands += 1
        if pack.bands > self.room:
            self.is_lost |= release(self.links, self.kept * self.room * sizeof(Link))
            self.links, self.room = <Link*>calloc(self.kept * (pack.bands + 2), sizeof(Link)), pack.bands + 2
            self.is_lost |= self.links == NULL
        return not self.is_lost

    cdef void begin(self, Py_ssize_t row, Py_ssize_t lanes) noexcept nogil:
        """The first message smooths the total. It also undoes the blur of the B-spline by which the total is read."""
        cdef double[<int>LANES] widths
        cdef Py_ssize_t band, lane
        cdef Link* link
        sharpening_kernel(&self.working.sharpening, self.pack.is_exact)
        for band in range(self.pack.bands):
            for lane in range(LANES):
                widths[lane] = ldexp(self.smoothing[row + min(lane, lanes - 1)] * self.pack.per_step[lane], -2 * band)
            smoothing_kernel(&self.working.raw, widths)
            link = self.links + band
            link.reached.size = link.within.size = 0
            convolve(&link.within if band else &link.reached, &self.working.sharpening, &self.working.raw)

    cdef void forward(self, Py_ssize_t line) noexcept nogil:
        """Each cell is spread in its own band only. What lies inside a band comes from the one before."""
        cdef Working* working = self.working
        cdef Link* link = self.links_of(line)
        cdef Link* after = self.links_of(line + 1)
        cdef const double* least = self.pack.least
        cover(&self.pack, self.lines + line, link)
        transfer(&self.pack, self.lines + line, link, &working.raw, False)
        working.raw.size = 0
        for _ in range(self.pack.bands):
            coarsen(&working.inside, &working.raw)
            combine(&working.raw, &working.inside, &link.far)
            trim(&working.inside, least)
            trim(&link.far, least)
            convolve(&link.near, &working.sharpening, &working.inside)
            convolve(&working.one, &working.sharpening, &link.far)
            swap(&working.one, &link.far)
            combine(&working.whole, &link.near, &link.far)
            convolve(&after.within, &link.near, &link.within)
            convolve(&working.one, &link.far, &link.within)
            convolve(&working.other, &working.whole, &link.reached)
            combine(&after.reached, &working.one, &working.other)
            trim(&after.within, least)
            trim(&after.reached, least)
            self.pack.work += 2000 + (link.within.size + link.reached.size + 30) * working.whole.size
            link, after = link + 1, after + 1

    cdef bint read(self, Py_ssize_t band, Py_ssize_t first, Py_ssize_t lanes) noexcept nogil:
        """Add the total's masses in a band to its cells, and leave its slope. Whether the evidence has any chance."""
        cdef Link* link = self.links_of(self.count) + band
        cdef Py_ssize_t lane, line
        cdef double chance, origin
        cdef bint has_chance = False
        for lane in range(lanes):
            origin = 0.0
            for line in range(self.count):
                origin += self.pack.anchors[lane][line]
            chance = self.read_lane(&link.reached, lane, origin, ldexp(self.spacing[first + lane], 2 * band))
            self.evidence[first + lane] += chance
            has_chance |= fabs(chance) > self.pack.least[lane]
        link.within.size, link.reached.size = 0, link.reached.size * has_chance
        return has_chance

    cdef double read_lane(self, Message* total, Py_ssize_t lane, double origin, double spacing) noexcept nogil:
        cdef Py_ssize_t point, cell, first = 0, count = self.edges.shape[0]
        cdef double place, passed, below, share, distance, mass, slope, chance = 0.0, inverse = 1 / spacing
        cdef double reach = 0.0 if self.pack.is_exact else 2 * spacing
        for point in range(total.first, total.first + total.size):
            place, mass = origin + point * spacing, point_of(total, point)[lane]
            if not fabs(mass) > self.pack.least[lane]:
                point_of(total, point)[lane] = 0.0
                continue
            while first < count and self.edges[first] <= place - reach:
                first += 1
            passed, slope, cell = 0.0, 0.0, first
            while passed < 1:
                below = 1.0
                if cell < count and self.edges[cell] < place + reach:
                    distance = (self.edges[cell] - place) * inverse
                    below = spline_below(distance)
                    if self.spikes[cell] != 0:
                        slope += self.spikes[cell] * spline_height(distance) * inverse
                share, passed = below - passed, below
                self.totals[cell] += self.pack.weights[lane] * mass * share
                slope += self.likelihood[cell] * share
                cell += 1
            point_of(total, point)[lane], chance = slope, chance + slope * mass
        self.pack.work += 10 * total.size + 10 * count
        return chance

    cdef void backward(self, Py_ssize_t line) noexcept nogil:
        """The adjoint of `forward`."""
        cdef Working* working = self.working
        cdef Link* link = self.links_of(line) + self.pack.bands
        cdef Link* after = self.links_of(line + 1) + self.pack.bands
        working.inside.size = 0
        for _ in range(self.pack.bands):
            link, after = link - 1, after - 1
            slope_of(&working.one, &link.far, &link.reached, &after.reached, &link.within, &after.reached)
            slope_of(&working.other, &link.near, &link.reached, &after.reached, &link.within, &after.within)
            slope_of(&working.raw, &link.within, &link.near, &after.within, &link.far, &after.reached)
            swap(&working.raw, &link.within)
            combine(&working.whole, &link.near, &link.far)
            reset(&working.raw, link.reached.first, link.reached.size)
            add_shifted(&working.raw, &working.whole, &after.reached, -1)
            swap(&working.raw, &link.reached)
            convolve(&link.far, &working.sharpening, &working.one)
            convolve(&working.raw, &working.sharpening, &working.other)
            relate(&link.far, &working.inside, True)
            relate(&working.raw, &working.inside, True)
            swap(&working.raw, &working.inside)
            self.pack.work += 2000 + 2 * (link.within.size + link.reached.size + 15) * working.whole.size
        transfer(&self.pack, self.lines + line, link, &working.raw, True)


cdef void slope_of(
    Message* out, const Message* message, const Message* one, const Message* its_slope, const Message* other,
    const Message* other_slope,
) noexcept nogil:
    """Of a message that was convolved with two others, from the slopes of the two results."""
    reset(out, message.first, message.size)
    add_shifted(out, one, its_slope, -1)
    add_shifted(out, other, other_slope, -1)
