"""Masses that lie evenly along straight segments, moved to a lattice of several axes or to cells on one."""

from libc.math cimport fabs, floor, rint

include "extremes.pxi"

cdef enum:
    MOST_AXES = 4

#: In steps of a lattice: a place this near to one of its points is on it.
cdef double ON_POINT = 1e-7


cdef struct Axis:
    # Slots are [atoms | points | one for all that lies beyond]. Atom i lies at point i * stride.
    Py_ssize_t atoms
    Py_ssize_t stride
    Py_ssize_t points
    # Whether `points` are the cells between lattice points, which take a mass whole.
    bint has_cells
    # How far apart two neighbouring slots are in the output.
    Py_ssize_t pitch


cdef inline Py_ssize_t atom_at(const Axis* axis, double place) noexcept nogil:
    """The atom's slot, or -1 if the place is none of the atoms'."""
    cdef double nearest = rint(place / axis.stride)
    if fabs(place - nearest * axis.stride) <= ON_POINT and 0 <= nearest < axis.atoms:
        return <Py_ssize_t>nearest
    return -1


cdef inline void put(
    const Axis* axes, Py_ssize_t count, const double* place, const Py_ssize_t* atom, double mass, double* out
) noexcept nogil:
    """Share a mass between the two nearest points of each axis, so that its mean is kept."""
    cdef Py_ssize_t offsets[1 << MOST_AXES]
    cdef double shares[1 << MOST_AXES]
    cdef Py_ssize_t corners = 1, a, k, slot
    cdef double at, upper
    offsets[0], shares[0] = 0, mass
    for a in range(count):
        at, upper = greater(place[a], 0), 0
        if atom[a] >= 0:
            slot = atom[a]
        elif not at < axes[a].points - 1 + axes[a].has_cells:
            slot = axes[a].atoms + axes[a].points
        else:
            slot = axes[a].atoms + <Py_ssize_t>at
            upper = 0 if axes[a].has_cells else at - floor(at)
        for k in range(corners):
            offsets[k] += slot * axes[a].pitch
        if upper > 0:
            for k in range(corners):
                offsets[corners + k], shares[corners + k] = offsets[k] + axes[a].pitch, shares[k] * upper
                shares[k] -= shares[corners + k]
            corners *= 2
    for k in range(corners):
        out[offsets[k]] += shares[k]


cdef inline double next_crossing(const Axis* axis, double start, double change, double done) noexcept nogil:
    """The share of a segment at which it next passes a lattice point, or more than 1."""
    cdef double at = start + change * done, last = axis.points - 1 + axis.has_cells, point
    if change > 0:
        point = greater(floor(at + ON_POINT) + 1, 0)
        return (point - start) / change if point <= last else 2
    if change < 0:
        point = lesser(-floor(ON_POINT - at) - 1, last)
        return (point - start) / change if point >= 0 else 2
    return 2


def on_lattice(
    const double[:, ::1] starts,
    const double[:, ::1] ends,
    const double[::1] masses,
    const Py_ssize_t[::1] groups,
    list shapes,
    double[:, ::1] out,
):
    """Add each segment to the row of `out` that its group names.

    `starts` and `ends` have a column for each axis, in steps from its first point. `shapes` has the atoms, stride,
    points and has_cells of each axis. A row of `out` holds all combinations of slots, with the last axis fastest.
    A segment is an atom of an axis if it stays on one of that axis's atoms.
    """
    cdef Axis axes[MOST_AXES]
    cdef double place[MOST_AXES]
    cdef Py_ssize_t atom[MOST_AXES]
    cdef Py_ssize_t count = len(shapes), pitch = 1, a, i
    cdef double done, reached
    if not 0 < count <= MOST_AXES or starts.shape[1] != count or ends.shape[1] != count:
        raise ValueError("the segments do not match the axes")
    for a in range(count - 1, -1, -1):
        axes[a].atoms, axes[a].stride, axes[a].points, axes[a].has_cells = shapes[a]
        axes[a].pitch = pitch
        pitch *= axes[a].atoms + axes[a].points + 1
    if pitch != out.shape[1]:
        raise ValueError("the output does not match the axes")
    with nogil:
        for i in range(masses.shape[0]):
            for a in range(count):
                atom[a] = atom_at(&axes[a], starts[i, a]) if starts[i, a] == ends[i, a] else -1
            done = 0
            while done < 1:
                reached = 1
                for a in range(count):
                    reached = lesser(next_crossing(&axes[a], starts[i, a], ends[i, a] - starts[i, a], done), reached)
                # Far from the lattice, rounding may hide the way forward.
                reached = reached if reached > done else 1
                for a in range(count):
                    place[a] = starts[i, a] + (ends[i, a] - starts[i, a]) * 0.5 * (done + reached)
                put(axes, count, place, atom, masses[i] * (reached - done), &out[groups[i], 0])
                done = reached


def into_cells(
    const double[::1] lows, const double[::1] highs, const double[::1] masses, const double[::1] edges, double[::1] out
):
    """Share each mass, which lies evenly from low to high, among cells. `out` has one more cell beyond each end."""
    cdef Py_ssize_t i, cell, top, middle, last = edges.shape[0]
    cdef double at, reached
    if out.shape[0] != last + 1:
        raise ValueError("the output does not match the edges")
    with nogil:
        for i in range(masses.shape[0]):
            at, cell, top = lows[i], 0, last
            while cell < top:
                middle = (cell + top) // 2
                if edges[middle] <= at:
                    cell = middle + 1
                else:
                    top = middle
            if not highs[i] > at:
                out[cell] += masses[i]
            while at < highs[i]:
                reached = lesser(edges[cell], highs[i]) if cell < last else highs[i]
                out[cell] += masses[i] * (reached - at) / (highs[i] - lows[i])
                at, cell = reached, cell + 1
