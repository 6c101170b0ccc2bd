# A piecewise cubic on any knots, which is level beyond them.

from libc.math cimport asinh, exp, fabs

cdef extern from "buckets.h" nogil:
    enum: BUCKETS_IN_AN_OCTAVE
    ctypedef struct Cubic:
        double constant, linear, square, cube
    double bucket_start(Py_ssize_t bucket)
    bint read_buckets(const Cubic* cubics, Py_ssize_t count, const double* places, double* out)

# A bucket's cubic may be off by this share of its values, whatever their rise.
cdef double ROUNDING = 4e-16

cdef struct Piece:
    double knot
    # In powers of the distance from the knot. Its value is kept between `least` and `most`.
    Cubic cubic
    double least, most

cdef struct Pieces:
    const Piece* pieces
    Py_ssize_t count
    # The argument goes through `inner`, if any, and then perhaps asinh. The value may go through exp.
    const Pieces* inner
    bint of_asinh, in_logs
    # They stand for all of that at once, and are NaN where no cubic can.
    Cubic* buckets
    Py_ssize_t bucket_count

cdef struct Reading:
    double value
    const Piece* piece


cdef inline double cubic_at(const Cubic* cubic, double x) noexcept nogil:
    return (cubic.constant + x * cubic.linear) + x * x * (cubic.square + x * cubic.cube)


cdef Reading search_spline(const Pieces* spline, double x) noexcept nogil:
    cdef const Piece* piece = spline.pieces
    cdef Py_ssize_t half, count = spline.count
    if isnan(x):
        return Reading(x, piece)
    x = search_spline(spline.inner, x).value if spline.inner else x
    x = min(max(asinh(x) if spline.of_asinh else x, piece.knot), piece[count - 1].knot)
    while count > 1:
        half = count >> 1
        piece += half * (piece[half].knot <= x)
        count -= half
    x = min(max(cubic_at(&piece.cubic, x - piece.knot), piece.least), piece.most)
    return Reading(exp(x) if spline.in_logs else x, piece)


cdef void read_spline(const Pieces* spline, const double* places, double* out) noexcept nogil:
    """One block."""
    cdef int at
    if read_buckets(spline.buckets, spline.bucket_count, places, out):
        for at in range(BLOCK):
            if isnan(out[at]):
                out[at] = search_spline(spline, places[at]).value


cdef Cubic bucket_between(const Pieces* spline, double start, double end, double tolerance) noexcept nogil:
    """The cubic through the ends and the outer quarters, if it is close in the middle and beside the ends."""
    cdef Reading first = search_spline(spline, start), last = search_spline(spline, end)
    cdef double width = end - start, rise = last.value - first.value, early, late, share
    cdef Cubic found = Cubic(first.value, 0, 0, 0), none = Cubic(NAN, 0, 0, 0)
    if rise == 0 or not tolerance:
        return found if rise == 0 and (tolerance or first.piece == last.piece) else none
    early = search_spline(spline, start + 0.25 * width).value - first.value
    late = search_spline(spline, start + 0.75 * width).value - first.value
    found.linear = 8 * early - 8 * late / 3 + rise
    found.cube = 16 * (2 * early - 2 * late + rise) / 3
    found.square = rise - found.linear - found.cube
    for share in (0.1, 0.5, 0.9):
        late = fabs(cubic_at(&found, share) - search_spline(spline, start + share * width).value)
        if not late <= tolerance * fabs(rise) + ROUNDING * fabs(first.value):
            return none
    return found


cdef class Spline:
    """`pieces` has a row for each piece, with the fields of `Piece`. Knots ascend, and the last piece is level.

    A bucket may err by `tolerance` times its rise, and at 0 must lie on one level piece. Both splines are monotone.
    """

    cdef Pieces data
    cdef object kept

    def __cinit__(
        self, const double[:, ::1] pieces, Spline inner, bint of_asinh, bint in_logs, int octaves, double tolerance
    ):
        cdef Py_ssize_t at, count = max(octaves, 0) * BUCKETS_IN_AN_OCTAVE
        if not pieces.shape[0] or pieces.shape[1] * sizeof(double) != sizeof(Piece):
            raise ValueError("a spline needs at least one piece, of seven numbers")
        cdef Cubic* buckets = <Cubic*>calloc(2 * count + 2, sizeof(Cubic))
        if buckets == NULL:
            raise MemoryError()
        self.kept = pieces, inner
        self.data = Pieces(<const Piece*>&pieces[0, 0], pieces.shape[0], NULL, of_asinh, in_logs, buckets, count)
        if inner is not None:
            self.data.inner = &inner.data
        buckets[count].constant = buckets[2 * count + 1].constant = NAN
        for at in range(count):
            buckets[at] = bucket_between(&self.data, bucket_start(at), bucket_start(at + 1), tolerance)
            buckets[count + 1 + at] = bucket_between(&self.data, -bucket_start(at), -bucket_start(at + 1), tolerance)

    def __dealloc__(self):
        free(self.data.buckets)

    def read(self, const double[::1] places, double[::1] out):
        cdef Py_ssize_t size, start = 0
        cdef double given[BLOCK]
        cdef double found[BLOCK]
        if places.shape[0] != out.shape[0]:
            raise ValueError("a spline needs room for one value at each place")
        with nogil:
            while start < places.shape[0]:
                size = min(BLOCK, places.shape[0] - start)
                if size < BLOCK:
                    fill_block(given, 0)
                memcpy(given, &places[start], size * sizeof(double))
                read_spline(&self.data, given, found)
                memcpy(&out[start], found, size * sizeof(double))
                start += BLOCK
