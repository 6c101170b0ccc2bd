# The rows of the tables that pass between Python and the kernels. _aggregate/fields.py names the same fields.

# Claims outside low and high are left off a lattice, and the others are weighted by exp(tilt * claim).
cdef struct Grid:
    double step  # the lattice's whole length, until it is given a number of points
    double low, high, tilt

# What a grid makes of a claim's mass.
cdef struct Weight:
    double under, over  # the mass that is cut on each side
    double total, excess  # what is left after tilting, and that less 1

# The rows of what is read from lattices, which has a column for each point.
cdef enum:
    BELOW, ABOVE, DENSITY
    ERROR  # of the two masses
    STEP

cdef struct Count:
    double mean, variance, least, most

# In the severity's lattice coordinates.
cdef struct Extent:
    double middle, deviation
    double others  # the sum of the claims beside any one
    double noise  # rounding in a lattice's probabilities, which grows with the phase that the transform carries
    double depth, bulk_depth  # minus the logs of the chances outside the range, and outside the bulk
    double low, high, bulk_low, bulk_high


cdef inline double other_claims(const Count* count) noexcept nogil:
    """The mean number of other claims, seen from one claim."""
    return greater(count.mean - 1 + count.variance / count.mean, 0)
