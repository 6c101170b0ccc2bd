"""Find the distinct items of a list, and the step that its values share."""

from libc.math cimport fabs, isfinite, rint
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free

include "rounding.pxi"

# Above this, rounding hides whether a number is whole.
cdef double LARGEST_WHOLE = 2.0 ** 53


cdef inline bint are_equal(const int64_t* one, const int64_t* other, Py_ssize_t parts, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t part
    for part in range(parts):
        if one[part * size] != other[part * size]:
            return False
    return True


def group(const int64_t[:, ::1] keys, bint skip_negative, int64_t[::1] first, int64_t[::1] kind):
    """Set kind[i] to the number of column i among the distinct columns of `keys`, and return how many there are.

    Kinds are numbered as they first appear, and first[k] becomes the first column of kind k. With `skip_negative`, a
    column that starts with a negative key has that key for its kind.
    """
    cdef Py_ssize_t i, part, count = 0, parts = keys.shape[0], size = keys.shape[1]
    cdef uint64_t slot, slots = 2
    while slots < <uint64_t>(2 * size):
        slots *= 2
    # A hash table of kinds, counted from 1.
    cdef uint32_t* table = <uint32_t*>calloc(slots, sizeof(uint32_t))
    if table == NULL:
        raise MemoryError
    with nogil:
        for i in range(size):
            if skip_negative and keys[0, i] < 0:
                kind[i] = keys[0, i]
                continue
            slot = 0
            for part in range(parts):
                # The bits of a round float differ only at the top, so they are folded down before and after mixing.
                slot ^= <uint64_t>keys[part, i]
                slot = (slot ^ slot >> 32) * 0x9E3779B97F4A7C15ULL
            slot = slot >> 32 & (slots - 1)
            while table[slot] and not are_equal(&keys[0, first[table[slot] - 1]], &keys[0, i], parts, size):
                slot = (slot + 1) & (slots - 1)
            if not table[slot]:
                first[count] = i
                count += 1
                table[slot] = <uint32_t>count
            kind[i] = table[slot] - 1
    free(table)
    return count


def drop_repeats(double[::1] values, double slacks):
    """Move to the front the finite ones of these sorted values, and return their number.

    A value within so many times its `rounding_slack` of the one before it is left out.
    """
    cdef Py_ssize_t i, count = 0
    cdef double previous = 0, value
    for i in range(values.shape[0]):
        value = values[i]
        if isfinite(value) and (not count or value - previous > slacks * rounding_slack(value)):
            values[count] = value
            count += 1
        previous = value
    return count


def common_divisor(const double[:] values, double factor, double slack, double most_steps):
    """The greatest common divisor of the values times `factor`.

    It is 0 unless they are all whole numbers, to within a relative `slack`, and at most `most_steps` times it.
    """
    cdef Py_ssize_t i
    cdef int64_t divisor = 0, other
    cdef double size, largest = 0
    for i in range(values.shape[0]):
        size = fabs(values[i]) * factor
        if not (size < LARGEST_WHOLE and fabs(size - rint(size)) <= slack * size):
            return 0.0
        other = <int64_t>rint(size) if divisor != 1 else 0
        while other:
            divisor, other = other, divisor % other
        largest = max(largest, size)
        if largest > most_steps * divisor:
            return 0.0
    return <double>divisor
