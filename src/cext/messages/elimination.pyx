"""Eliminate a graph's vertices greedily. The work stays linear in a sparse graph, even one with hubs."""

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc
from libc.stdint cimport uint64_t

# Scoring a hub after each of its children would take quadratic time. It can wait until it has few neighbours left.
cdef int HUB_DEGREE = 64
cdef double HUB_SCORE = 1e30

cdef struct Vertex:
    int* neighbours  # of which `degree` are left, among the `listed`
    int degree, listed, room
    bint is_present
    double bits, weight, bias, score
    Py_ssize_t place  # in the heap
    int stale_since  # the last turn that changed its score


cdef void* checked(void* memory) except NULL:
    if not memory:
        raise MemoryError
    return memory


cdef class Graph:
    """Joins each two vertices of each scope. It serves one elimination.

    A vertex's score is the `bits` of the clique that it would leave. With a `bias` for each vertex, that only breaks
    ties in its fill: the edges that it would add, each counted as the product of the `weights` at its ends.
    """

    cdef Vertex* vertices
    cdef int* heap
    cdef int* stale
    # A hash table of the edges. They are never removed, since nothing asks about a vertex that is gone.
    cdef uint64_t* slots
    cdef uint64_t slot_count
    cdef Py_ssize_t size, waiting, stale_count
    cdef bint by_fill
    #: The edges so far, with those that elimination has added.
    cdef readonly Py_ssize_t edges

    def __cinit__(self, scopes, list bits, list weights=None, list bias=None):
        cdef int u, v
        self.size, self.by_fill = len(bits), bias is not None
        self.vertices = <Vertex*>checked(PyMem_Calloc(self.size + 1, sizeof(Vertex)))
        self.heap = <int*>checked(PyMem_Calloc(2 * self.size + 1, sizeof(int)))
        self.stale = self.heap + self.size
        self.grow_slots(64)
        for u in range(self.size):
            self.vertices[u].bits = bits[u]
            if self.by_fill:
                self.vertices[u].weight, self.vertices[u].bias = weights[u], bias[u]
        for scope in scopes:
            for u in scope:
                if not 0 <= u < self.size:
                    raise ValueError(f"vertex {u} has no size")
                self.vertices[u].is_present = True
            for u in scope:
                for v in scope:
                    if u < v and not self.are_joined(u, v):
                        self.join(u, v)

    def __dealloc__(self):
        cdef Py_ssize_t u
        for u in range(self.size if self.vertices else 0):
            PyMem_Free(self.vertices[u].neighbours)
        PyMem_Free(self.vertices)
        PyMem_Free(self.heap)
        PyMem_Free(self.slots)

    cdef uint64_t* slot_of(self, uint64_t key) noexcept:
        cdef uint64_t slot = (key * 0x9E3779B97F4A7C15ULL >> 32) & (self.slot_count - 1)
        while self.slots[slot] and self.slots[slot] != key:
            slot = (slot + 1) & (self.slot_count - 1)
        return &self.slots[slot]

    cdef int grow_slots(self, uint64_t count) except -1:
        cdef uint64_t* old = self.slots
        cdef uint64_t slot, old_count = self.slot_count
        self.slots = <uint64_t*>checked(PyMem_Calloc(count, sizeof(uint64_t)))
        self.slot_count = count
        for slot in range(old_count):
            if old[slot]:
                self.slot_of(old[slot])[0] = old[slot]
        PyMem_Free(old)
        return 0

    cdef inline uint64_t key_of(self, int u, int v) noexcept:
        return <uint64_t>min(u, v) * self.size + max(u, v)

    cdef inline bint are_joined(self, int u, int v) noexcept:
        return self.slot_of(self.key_of(u, v))[0] != 0

    cdef int join(self, int u, int v) except -1:
        if 3 * <uint64_t>self.edges > self.slot_count:
            self.grow_slots(4 * self.slot_count)
        self.slot_of(self.key_of(u, v))[0] = self.key_of(u, v)
        self.edges += 1
        add_neighbour(&self.vertices[u], v)
        return add_neighbour(&self.vertices[v], u)

    cdef Vertex* tidied(self, int u) noexcept:
        """The vertex, with only present neighbours listed."""
        cdef Vertex* own = &self.vertices[u]
        cdef int i, kept = 0
        for i in range(own.listed if own.listed > own.degree else 0):
            if self.vertices[own.neighbours[i]].is_present:
                own.neighbours[kept] = own.neighbours[i]
                kept += 1
        own.listed = own.degree
        return own

    cdef double score_of(self, int u) noexcept:
        if self.vertices[u].degree > HUB_DEGREE:
            return HUB_SCORE * self.vertices[u].degree
        cdef const Vertex* own = self.tidied(u)
        cdef const Vertex* other
        cdef double bits = own.bits, fill = 0
        cdef int i, j
        for i in range(own.degree):
            other = &self.vertices[own.neighbours[i]]
            bits += other.bits
            for j in range(i if self.by_fill else 0):
                if not self.are_joined(own.neighbours[i], own.neighbours[j]):
                    fill += other.weight * self.vertices[own.neighbours[j]].weight
        return 2 * fill * own.bias + bits / 256 if self.by_fill else bits

    cdef inline bint precedes(self, int u, int v) noexcept:
        cdef double own = self.vertices[u].score, other = self.vertices[v].score
        return own < other or (own == other and u < v)

    cdef void settle(self, int u, Py_ssize_t place) noexcept:
        """Put a vertex in the heap, by moving it up or down from an empty place."""
        cdef Py_ssize_t other
        while True:
            other = 2 * place + 1
            other += other + 1 < self.waiting and self.precedes(self.heap[other + 1], self.heap[other])
            if place and self.precedes(u, self.heap[(place - 1) // 2]):
                other = (place - 1) // 2
            elif other >= self.waiting or self.precedes(u, self.heap[other]):
                break
            self.heap[place] = self.heap[other]
            self.vertices[self.heap[place]].place, place = place, other
        self.heap[place], self.vertices[u].place = u, place

    cdef inline void mark_stale(self, int u, int turn) noexcept:
        if self.vertices[u].stale_since != turn:
            self.vertices[u].stale_since, self.stale[self.stale_count] = turn, u
            self.stale_count += 1

    cdef void mark_witnesses(self, int u, int v, int turn) noexcept:
        """A new edge lowers the fill of every vertex that is joined to both of its ends."""
        if self.vertices[u].degree > self.vertices[v].degree:
            u, v = v, u
        cdef const Vertex* own = self.tidied(u)
        cdef int i
        for i in range(own.degree):
            if self.are_joined(own.neighbours[i], v):
                self.mark_stale(own.neighbours[i], turn)

    cdef int remove(self, int u, int turn) except -1:
        cdef Vertex* own = &self.vertices[u]
        cdef int i, j
        own.is_present, self.stale_count = False, 0
        for i in range(own.degree):
            self.vertices[own.neighbours[i]].degree -= 1
            self.mark_stale(own.neighbours[i], turn)
        for i in range(own.degree):
            for j in range(i):
                if not self.are_joined(own.neighbours[i], own.neighbours[j]):
                    if self.by_fill:
                        self.mark_witnesses(own.neighbours[i], own.neighbours[j], turn)
                    self.join(own.neighbours[i], own.neighbours[j])
        for i in range(self.stale_count):
            self.vertices[self.stale[i]].score = self.score_of(self.stale[i])
            self.settle(self.stale[i], self.vertices[self.stale[i]].place)
        return 0

    def eliminate(self, double most_bits):
        """Each vertex in the order of least score, with its neighbours by then; and the clique that ended the search.

        That is the first whose other members, four or more, pass `most_bits`. It is empty if there is none.
        """
        cdef int u, i
        cdef const Vertex* own
        cdef double bits
        cdef dict eliminated = {}
        for u in range(self.size):
            if self.vertices[u].is_present:
                self.vertices[u].score = self.score_of(u)
                self.waiting += 1
                self.settle(u, self.waiting - 1)
        while self.waiting:
            u = self.heap[0]
            self.waiting -= 1
            self.settle(self.heap[self.waiting], 0)
            own, bits = self.tidied(u), 0
            neighbours = [own.neighbours[i] for i in range(own.degree)]
            for i in range(own.degree):
                bits += self.vertices[own.neighbours[i]].bits
            if own.degree > 3 and bits > most_bits:
                return eliminated, (u, *sorted(neighbours))
            eliminated[u] = neighbours
            self.remove(u, len(eliminated))
        return eliminated, ()


cdef int add_neighbour(Vertex* own, int other) except -1:
    if own.listed == own.room:
        own.neighbours = <int*>checked(PyMem_Realloc(own.neighbours, (2 * own.room + 8) * sizeof(int)))
        own.room = 2 * own.room + 8
    own.neighbours[own.listed] = other
    own.listed += 1
    own.degree += 1
    return 0
