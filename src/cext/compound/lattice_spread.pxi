cdef struct Spreader:
    double* weights  # points at lattice index 0
    Py_ssize_t cell  # counted away from 0, so that a claim far smaller than the step loses no digits
    int side
    double[POINTS] moments


cdef inline void flush(Spreader* spreader) noexcept nogil:
    cdef int j, m
    cdef double[POINTS] shares
    for j in range(POINTS):
        shares[j] = 0
    for m in range(POINTS):
        for j in range(POINTS):
            shares[j] += CARDINAL[m][j] * spreader.moments[m]
        spreader.moments[m] = 0
    for j in range(POINTS):
        spreader.weights[spreader.side * (spreader.cell + j - BEHIND)] += shares[j]


cdef inline void enter(Spreader* spreader, double place) noexcept nogil:
    cdef int side = -1 if place < 0 else 1
    cdef Py_ssize_t cell = <Py_ssize_t>fabs(place)
    if cell != spreader.cell or side != spreader.side:
        flush(spreader)
        spreader.cell = cell
        spreader.side = side


cdef inline void deposit(Spreader* spreader, double place, double mass) noexcept nogil:
    cdef int m
    enter(spreader, place)
    cdef double t = fabs(place) - spreader.cell
    for m in range(POINTS):
        spreader.moments[m] += mass
        mass *= t


cdef inline void sample(
    const double* density, double centre, double radius, double* at, double* heights
) noexcept nogil:
    """The Gauss nodes of a part of a panel, in the panel's coordinate, and the density at them."""
    cdef int node, m
    for node in range(NODES):
        at[node] = centre + radius * GAUSS_NODES[node]
        heights[node] = density[NODES - 1]
    for m in range(NODES - 2, -1, -1):
        for node in range(NODES):
            heights[node] = heights[node] * at[node] + density[m]


cdef inline double sum_of_nodes(const double* terms) noexcept nogil:
    return (terms[0] + terms[2] + terms[4]) + (terms[1] + terms[3] + terms[5])


cdef inline double integrate(
    Spreader* spreader, const double* density, double middle, double half, double start, double stop
) noexcept nogil:
    """The mass of a panel between two local coordinates. A spreader, if any, receives it in one cell."""
    cdef int node, m
    cdef double[NODES] at, masses
    sample(density, 0.5 * (start + stop), 0.5 * (stop - start), at, masses)
    for node in range(NODES):
        masses[node] *= 0.5 * (stop - start) * GAUSS_WEIGHTS[node]
    cdef double total = sum_of_nodes(masses)
    if spreader != NULL:
        enter(spreader, middle + half * 0.5 * (start + stop))
        for node in range(NODES):
            at[node] = spreader.side * (middle + half * at[node]) - spreader.cell
        for m in range(POINTS):
            spreader.moments[m] += sum_of_nodes(masses)
            for node in range(NODES):
                masses[node] *= at[node]
    return total


cdef vectorised fill_cells(
    double* weights, const double* density, double first, double width, Py_ssize_t count
) noexcept nogil:
    """Spread up to a `RUN` of whole cells of one panel, where the nodes always have the same shares.

    They start at `first` in the panel's coordinate, and `weights` at the first lattice point that they reach.
    """
    cdef int node, j, m, cell
    cdef double at, height, share
    cdef double[NODES][RUN] heights
    for node in range(NODES):
        for cell in range(<int>count):
            at, height = first + (cell + 0.5 * (1 + GAUSS_NODES[node])) * width, density[NODES - 1]
            for m in range(NODES - 2, -1, -1):
                height = height * at + density[m]
            heights[node][cell] = height
    for j in range(POINTS):
        for cell in range(<int>count):
            share = 0
            for node in range(NODES):
                share += WHOLE_CELL[node][j] * heights[node][cell]
            weights[cell + j] += share * width


cdef inline void deposit_near_zero(Spreader* spreader, const double* panel, double far, double* known) noexcept nogil:
    """Deposit a panel that lies in a cell next to 0, and reaches to `far` in it.

    That is most panels on most grids, so their moments about 0, in units of that reach, are `known` after one.
    """
    cdef int node, m
    cdef double mass, place, power = 1, reach = panel[1] if far > 0 else panel[0]
    cdef double[NODES] at, heights
    if known[0] == 0:
        sample(panel + 2, 0, 1, at, heights)
        for node in range(NODES):
            mass = heights[node] * GAUSS_WEIGHTS[node]
            place = 0.5 * (panel[0] + panel[1] + (panel[1] - panel[0]) * at[node]) / reach
            for m in range(POINTS):
                known[m] += mass
                mass *= place
    enter(spreader, far)
    for m in range(POINTS):
        spreader.moments[m] += known[m] * power
        power *= fabs(far)


cdef inline void cut_off(Weight* weight, bint is_over, double mass) noexcept nogil:
    if is_over:
        weight.over += mass
    else:
        weight.under += mass


cdef vectorised spread_panel(
    Spreader* spreader, const double* panel, double step, double low, double high, double* known, Weight* weight
) noexcept nogil:
    cdef const double* density = panel + 2
    cdef Py_ssize_t count
    cdef double left = panel[0] / step, right = panel[1] / step
    cdef double middle = 0.5 * (left + right), half = 0.5 * (right - left), start = -1, last = 1, edge, end
    if left > high or right < low:
        cut_off(weight, left > high, 2 * (density[0] + density[2] / 3 + density[4] / 5))
        return
    if 0 < left < right < lesser(high, 1) or greater(low, -1) < left < right < 0:
        deposit_near_zero(spreader, panel, right if right > 0 else left, known)
        return
    if left < low:
        start = (low - middle) / half
        weight.under += integrate(NULL, density, middle, half, -1, start)
    if right > high:
        last = (high - middle) / half
        weight.over += integrate(NULL, density, middle, half, last, 1)
    edge, end = floor(greater(left, low)) + 1, lesser(right, high)
    if edge < end:
        integrate(spreader, density, middle, half, start, (edge - middle) / half)
        while edge + 1 < end:
            count = <Py_ssize_t>clip(ceil(end - edge) - 1, 1, RUN)
            fill_cells(spreader.weights + <Py_ssize_t>edge - BEHIND, density, (edge - middle) / half, 1 / half, count)
            edge += count
        start = (edge - middle) / half
    integrate(spreader, density, middle, half, start, last)


cdef double apply_tilt(double* weights, int side, Py_ssize_t reach, double tilt) noexcept nogil:
    """Multiply the weights on one side of 0 by exp(tilt * k). Returns what that adds, without cancellation."""
    cdef Py_ssize_t block, i
    cdef double exponent, growth, factor, change, added = 0
    cdef double[BLOCK] growths, factors
    cdef double* weight
    tilt *= side
    for i in range(BLOCK):
        growths[i], factors[i] = expm1(tilt * i), exp(tilt * i)
    for block in range(reach // BLOCK + 1):
        exponent = tilt * block * BLOCK
        growth, factor = expm1(exponent), exp(exponent)
        for i in range(min(<Py_ssize_t>BLOCK, reach + 1 - block * BLOCK)):
            weight = weights + side * (block * BLOCK + i)
            if weight[0] == 0:
                continue
            if fabs(exponent + tilt * i) < 0.5:
                change = weight[0] * (growth + factor * growths[i])
                weight[0] += change
            else:
                change = -weight[0]
                weight[0] *= factor * factors[i]
                change += weight[0]
            added += change
    return added


cdef void fold(
    double* weights, Py_ssize_t first, Py_ssize_t last, double tilt, double* out, Py_ssize_t size, Weight* weight
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double running, total = 0, excess = -weight.under - weight.over
    if tilt != 0:
        excess += apply_tilt(weights, -1, -first, tilt) + apply_tilt(weights, 1, last, tilt)
    for k in range(first, last + 1):
        total += weights[k]
    weight.total = greater(total, 0)
    weight.excess = excess if total > 0.5 and excess > -0.5 else weight.total - 1
    if not total > 1e-300:
        return
    running, total = 0, 1 / total
    for k in range(last, 0, -1):
        running += weights[k]
        out[(k - 1) & (size - 1)] += running * total
    running = 0
    for k in range(first, 0):
        running += weights[k]
        out[k & (size - 1)] -= running * total


def spread(
    const double[:, ::1] panels, const double[::1] values, const double[::1] masses, const double[:, ::1] grids,
    double[:, ::1] out, double[:, ::1] weights,
):
    """Put panels and atoms on one circular lattice for each grid.

    A row of `panels` is (left, right, six coefficients of the density in a coordinate from -1 to 1). A row of `grids`
    is a `Grid` with low <= 0 <= high, on which the claims are cut, tilted and normalised. `out`, zero on entry and a
    power of two wide, receives the tail sums T, for which the generating function is 1 + (z - 1) T(z) without
    cancellation. A row of `weights`, zero on entry, receives a `Weight`.
    """
    cdef Py_ssize_t row, i, first, last
    cdef const Grid* grid
    cdef Weight* weight
    cdef double step, low, high, place, least = 0, most = 0
    cdef double* scratch = NULL
    cdef Spreader spreader
    for i in range(POINTS):
        spreader.moments[i] = 0
    for i in range(panels.shape[0]):
        least, most = lesser(panels[i, 0], least), greater(panels[i, 1], most)
    for i in range(values.shape[0]):
        least, most = lesser(values[i], least), greater(values[i], most)
    cdef double* known = <double*>calloc(POINTS * panels.shape[0] + 1, sizeof(double))
    try:
        with nogil:
            for row in range(grids.shape[0]):
                grid, weight = <const Grid*>&grids[row, 0], <Weight*>&weights[row, 0]
                step = grid.step
                low = greater(least - step, grid.low) / step
                high = lesser(most + step, grid.high) / step
                if not -1e9 < low <= 0 <= high < 1e9:
                    raise ValueError("a grid's bounds must hold 0 and fewer than a billion steps")
                first = <Py_ssize_t>low - POINTS
                last = <Py_ssize_t>high + POINTS
                free(scratch)
                scratch = <double*>calloc(last - first + 1, sizeof(double))
                if scratch == NULL or known == NULL:
                    raise MemoryError
                spreader.weights = scratch - first
                spreader.cell = 0
                spreader.side = 1
                for i in range(panels.shape[0]):
                    spread_panel(&spreader, &panels[i, 0], step, low, high, known + POINTS * i, weight)
                for i in range(values.shape[0]):
                    place = values[i] / step
                    if low <= place <= high:
                        deposit(&spreader, place, masses[i])
                    else:
                        cut_off(weight, place > high, masses[i])
                flush(&spreader)
                fold(spreader.weights, first, last, grid.tilt * step, &out[row, 0], out.shape[1], weight)
    finally:
        free(scratch)
        free(known)
