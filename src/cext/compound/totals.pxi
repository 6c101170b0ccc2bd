# The rows of the tables that describe many totals of one kind of claim.

cdef struct Count:
    double mean, variance, least, most

# In the severity's lattice coordinates, as the columns in _aggregate/extent.py.
cdef struct Extent:
    double middle, deviation
    double others  # the sum of the claims beside any one
    double noise  # rounding in a lattice's probabilities, which grows with the phase that the transform carries
    double depth, bulk_depth  # minus the logs of the chances outside the range, and outside the bulk
    double low, high, bulk_low, bulk_high


cdef inline double other_claims(const Count* count) noexcept nogil:
    """The mean number of other claims, seen from one claim."""
    return greater(count.mean - 1 + count.variance / count.mean, 0)
