# A piecewise cubic on any knots, which is level beyond them.

cdef struct Cubic:
    double constant, linear, square, cube

cdef struct Piece:
    double knot
    # In powers of the distance from the knot. Its value is kept between `least` and `most`.
    Cubic cubic
    double least, most

cdef struct Pieces:
    const Piece* pieces
    Py_ssize_t count
    # A cubic for each bucket, in powers of the share of the bucket, or NaN if no one piece covers it.
    const Cubic* buckets

cdef extern from "buckets.h" nogil:
    enum: BUCKETS, BUCKETS_IN_A_UNIT
    bint read_buckets(const double* cubics, int count, const double* places, double* out)


cdef inline double cubic_at(const Cubic* cubic, double x) noexcept nogil:
    return (cubic.constant + x * cubic.linear) + x * x * (cubic.square + x * cubic.cube)


cdef inline const Piece* piece_at(const Pieces* spline, double x) noexcept nogil:
    """The last piece that starts at or before x, or else the first."""
    cdef const Piece* piece = spline.pieces
    cdef Py_ssize_t half, count = spline.count
    while count > 1:
        half = count >> 1
        piece += half * (piece[half].knot <= x)
        count -= half
    return piece


cdef double search_spline(const Pieces* spline, double x) noexcept nogil:
    if isnan(x):
        return x
    x = min(max(x, spline.pieces[0].knot), spline.pieces[spline.count - 1].knot)
    cdef const Piece* piece = piece_at(spline, x)
    return min(max(cubic_at(&piece.cubic, x - piece.knot), piece.least), piece.most)


cdef void read_spline(const Pieces* spline, const double* places, double* out, int count) noexcept nogil:
    cdef int at
    if read_buckets(<const double*>spline.buckets, count, places, out):
        for at in range(count):
            if isnan(out[at]):
                out[at] = search_spline(spline, places[at])


cdef Cubic bucket_from(const Pieces* spline, double start) noexcept nogil:
    cdef const Piece* piece = piece_at(spline, start)
    cdef const Cubic* own = &piece.cubic
    cdef double x = start - piece.knot, width = 1.0 / BUCKETS_IN_A_UNIT
    if x < 0 or (piece < spline.pieces + spline.count - 1 and piece[1].knot < start + width):
        return Cubic(NAN, 0, 0, 0)
    return Cubic(
        cubic_at(own, x),
        (own.linear + x * (2 * own.square + 3 * x * own.cube)) * width,
        (own.square + 3 * x * own.cube) * width * width,
        own.cube * width * width * width,
    )


cdef class Spline:
    """`pieces` has a row for each piece, with the fields of `Piece`. Knots ascend, and the last piece is level."""

    cdef Pieces data
    cdef object kept
    cdef Cubic buckets[BUCKETS]

    def __cinit__(self, const double[:, ::1] pieces):
        cdef int at
        if not pieces.shape[0] or pieces.shape[1] * sizeof(double) != sizeof(Piece):
            raise ValueError("a spline needs at least one piece, of seven numbers")
        self.kept = pieces
        self.data = Pieces(<const Piece*>&pieces[0, 0], pieces.shape[0], &self.buckets[0])
        self.buckets[0] = self.buckets[BUCKETS - 1] = Cubic(NAN, 0, 0, 0)
        for at in range(1, BUCKETS - 1):
            self.buckets[at] = bucket_from(&self.data, <double>(at - BUCKETS // 2) / BUCKETS_IN_A_UNIT)

    def read(self, const double[::1] places, double[::1] out):
        cdef Py_ssize_t start = 0
        if places.shape[0] != out.shape[0]:
            raise ValueError("a spline needs room for one value at each place")
        with nogil:
            while start < places.shape[0]:
                read_spline(&self.data, &places[start], &out[start], min(BLOCK, places.shape[0] - start))
                start += BLOCK
