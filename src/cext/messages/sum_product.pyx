"""Run a schedule of sum-product steps over dense and sparse arrays. _propagation/steps.py writes the schedules."""

import numpy as np

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from libc.float cimport DBL_MIN
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, frexp, ldexp, log
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset, strcmp


cdef extern from "block.h" nogil:
    enum:
        BLOCK
        CONSTANT
        CONTIGUOUS
        SCATTERED

    ctypedef struct Cursor:
        double* at
        const int* offsets
        int layout

    void multiply_block(double, const Cursor*, int, const Cursor*, int, Py_ssize_t)
    double sum_cells(const double*, Py_ssize_t)
    void divide_cells(double*, double, Py_ssize_t)
    bint all_below(const int*, unsigned, Py_ssize_t)

include "loop_nest.pxi"
include "task.pxi"
include "passes.pxi"

# A step is its kind, its number of inputs, its number of outputs, and then their slots.
cdef enum:
    PROJECT = 0  # Sum the product of the inputs onto each output, and normalise it.
    COUNT = 1  # The same, and the product's total is a factor of the partition function.
    DIVIDE = 2
    SEND = 3
    REPLY = 4

cdef enum:
    # More inputs than this could underflow unseen, and then be raised again by densities above 1.
    MAX_PLAIN_INPUTS = 24


cdef void send(const double* belief, const double* incoming, double* outgoing, Py_ssize_t n) noexcept nogil:
    """A forward message is the belief without what came back along the edge, and sums to 1."""
    cdef Py_ssize_t j
    for j in range(n):
        outgoing[j] = belief[j] / incoming[j] if incoming[j] >= DBL_MIN else 0
    cdef double total = sum_cells(outgoing, n)
    if total > 0:
        divide_cells(outgoing, total, n)


cdef double reply(
    const double* belief, const double* incoming, double* outgoing, Py_ssize_t n, double damping
) noexcept nogil:
    """A backward message times the forward one sums to 1. Returns how far that product was from the belief."""
    cdef double total = sum_cells(belief, n), agreed = 0, distance = 0, old, new
    cdef Py_ssize_t j
    for j in range(n):
        agreed += incoming[j] * outgoing[j]
    if agreed == 0:
        agreed, damping = 1, 0
    for j in range(n):
        old, new = incoming[j] * outgoing[j] / agreed, belief[j] / total if total > 0 else 0
        distance += fabs(new - old)
        outgoing[j] = (damping * old + (1 - damping) * new) / incoming[j] if incoming[j] >= DBL_MIN else 0
    return total * distance / 2


cdef double pass_message(
    int kind, const Slot* belief, const Slot* incoming, Py_ssize_t rows, Slot* outgoing, double damping
) noexcept nogil:
    """Each row is a conditional distribution. Returns a reply's discrepancy, in total variation."""
    cdef Py_ssize_t row, at, n = belief.size // rows
    cdef double distance = 0
    for row in range(rows):
        at = row * n
        if kind == SEND:
            send(belief.cells + at, incoming.cells + at, outgoing.cells + at, n)
        else:
            distance += reply(belief.cells + at, incoming.cells + at, outgoing.cells + at, n, damping)
    return distance


cdef void* checked(void* memory) except NULL:
    if not memory:
        raise MemoryError
    return memory


cdef class Machine:
    """The arrays of one propagation, numbered as slots: the tables, the caller's arrays, and then working ones.

    Slot i has the variables `scopes[starts[i]:starts[i + 1]]`. `indices` maps each sparse table's slot to its index.
    `spread(function, n)`, if given, calls the function on 0 to n - 1 from several threads.
    """

    cdef const int[::1] scopes
    cdef const int[::1] sizes
    cdef object spread
    cdef list held  # Keeps the sparse tables alive.
    cdef Slot* slots
    cdef Py_buffer* buffers
    cdef Py_ssize_t buffer_count
    cdef double[::1] arena
    cdef int* axis_of
    cdef int* offsets
    cdef Nest nest
    cdef Task task
    cdef ArrayPass array_pass
    cdef bint cancelled
    cdef int running_tasks
    cdef double mantissa
    cdef long long exponent
    cdef readonly double discrepancy

    def __cinit__(
        self, const int[::1] scopes, const int[::1] starts, const int[::1] sizes, int max_operands,
        list tables, dict indices, list arrays, spread=None,
    ):
        cdef Py_ssize_t i, count = starts.shape[0] - 1, given = len(tables) + len(arrays)
        if given > count:
            raise ValueError(f"{given} arrays were given for {count} slots")
        self.scopes, self.sizes, self.spread, self.held = scopes, sizes, spread, []
        self.task.cancelled = &self.cancelled
        self.slots = <Slot*>checked(PyMem_Calloc(count, sizeof(Slot)))
        self.buffers = <Py_buffer*>checked(PyMem_Calloc(given, sizeof(Py_buffer)))
        self.axis_of = <int*>checked(PyMem_Malloc(sizes.shape[0] * sizeof(int)))
        memset(self.axis_of, -1, sizes.shape[0] * sizeof(int))
        self.nest.operands = <Operand*>checked(PyMem_Malloc(max_operands * sizeof(Operand)))
        self.offsets = <int*>checked(PyMem_Malloc(<size_t>max_operands * BLOCK * sizeof(int)))
        for i in range(max_operands):
            self.nest.operands[i].offsets = self.offsets + i * BLOCK
        for i in range(count):
            self.slots[i].rank = starts[i + 1] - starts[i]
            self.slots[i].scope = &scopes[starts[i]] if self.slots[i].rank else NULL
        for i in range(len(tables)):
            if indices and i in indices:
                self.bind_sparse(&self.slots[i], tables[i], indices[i])
            else:
                self.bind_dense(&self.slots[i], tables[i], 0)
        for i in range(len(arrays)):
            self.bind_dense(&self.slots[len(tables) + i], arrays[i], PyBUF_WRITABLE)
        self.allocate(given, count)

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.buffer_count):
            PyBuffer_Release(&self.buffers[i])
        PyMem_Free(self.buffers)
        PyMem_Free(self.slots)
        PyMem_Free(self.axis_of)
        PyMem_Free(self.offsets)
        PyMem_Free(self.nest.operands)

    cdef Py_buffer* borrow(self, array, int flags) except NULL:
        # A typed memoryview has a fixed number of axes, and tables have any number.
        cdef Py_buffer* buffer = &self.buffers[self.buffer_count]
        PyObject_GetBuffer(array, buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags)
        self.buffer_count += 1
        return buffer

    cdef int size_of(self, const Slot* slot, int axis) except -1:
        cdef int variable = slot.scope[axis]
        if not 0 <= variable < self.sizes.shape[0] or self.sizes[variable] < 1:
            raise ValueError(f"variable {variable} has no cells")
        return self.sizes[variable]

    cdef int measure(self, Slot* slot) except -1:
        cdef double cells = 1
        cdef int axis
        for axis in range(slot.rank):
            cells *= self.size_of(slot, axis)
        if cells > INT_MAX:
            raise MemoryError(f"an array of {cells:.3g} cells is too large")
        slot.size = <Py_ssize_t>cells
        return 0

    cdef int bind_dense(self, Slot* slot, values, int flags) except -1:
        cdef Py_buffer* buffer = self.borrow(values, flags)
        cdef bint matches = buffer.ndim == slot.rank and strcmp(buffer.format, "d") == 0
        cdef int axis
        self.measure(slot)
        for axis in range(slot.rank):
            matches = matches and buffer.shape[axis] == self.sizes[slot.scope[axis]]
        if not matches:
            shape = tuple([self.sizes[slot.scope[axis]] for axis in range(slot.rank)])
            raise ValueError(f"expected float64 of shape {shape}, got {values.dtype} of shape {values.shape}")
        slot.cells = <double*>buffer.buf
        return 0

    cdef int bind_sparse(self, Slot* slot, const double[::1] values, const int[:, ::1] index) except -1:
        cdef int axis
        if index.shape[0] != slot.rank or index.shape[1] != values.shape[0]:
            raise ValueError("a sparse index needs a row for each variable and a column for each value")
        self.held.append((values, index))
        slot.size = values.shape[0]
        # An index that is not NULL marks the slot as sparse, even when there is nothing to read from it.
        slot.index = &index[0, 0] if slot.size and slot.rank else self.axis_of
        slot.cells = <double*>&values[0] if slot.size else NULL
        for axis in range(slot.rank):
            if not all_below(slot.index + axis * slot.size, self.size_of(slot, axis), slot.size):
                raise ValueError(f"a sparse index is outside the cells of variable {slot.scope[axis]}")
        return 0

    cdef int allocate(self, Py_ssize_t first, Py_ssize_t last) except -1:
        """Place the working slots in one arena, each on a cache line of its own."""
        cdef size_t cells = 8
        cdef Py_ssize_t i
        for i in range(first, last):
            self.measure(&self.slots[i])
            cells += (self.slots[i].size + 7) // 8 * 8
        # NumPy asks for huge pages, without which the first touch of a large arena takes a sixth of the time.
        self.arena = np.empty(cells)
        cdef double* unused = <double*>((<size_t>&self.arena[0] + 63) // 64 * 64)
        for i in range(first, last):
            self.slots[i].cells = unused
            unused += (self.slots[i].size + 7) // 8 * 8
        return 0

    def run(self, const int[::1] steps, double damping=0):
        """Run the steps, and return the log of the totals that they count. Stops with -inf at a zero product."""
        self.mantissa, self.exponent, self.discrepancy, self.array_pass.parts = 1, 0, 0, 0
        if steps.shape[0]:
            with nogil:
                self.run_steps(&steps[0], &steps[0] + steps.shape[0], damping)
        return log(2 * self.mantissa) + (self.exponent - 1) * log(2.0)

    def _run_shared_task(self, int number):
        cdef Task task = self.task
        if self.cancelled:
            return
        self.running_tasks += 1
        try:
            with nogil:
                if self.array_pass.parts:
                    run_part(&self.array_pass, number)
                else:
                    run_task(&self.nest, &task, number)
        except Cancelled:
            pass
        except BaseException:
            self.cancelled = True
            raise
        finally:
            self.running_tasks -= 1

    cdef int share_tasks(self, int tasks) except -1 with gil:
        try:
            self.spread(self._run_shared_task, tasks)
        except BaseException:
            # Ctrl-C can leave other threads at work in memory that is about to be freed.
            self.cancelled = True
            while self.running_tasks:
                with nogil:
                    pass
            raise
        return 0

    cdef double run_pass(
        self, int kind, double* cells, Py_ssize_t size, double divisor=1, const double* other=NULL
    ) except? -1 nogil:
        """Returns the sum, if the pass adds up."""
        cdef ArrayPass* array_pass = &self.array_pass
        cdef int part, parts = PARTS if size >= LARGE_ARRAY else 1
        cdef double total = 0
        array_pass.kind, array_pass.parts, array_pass.cells, array_pass.size = kind, parts, cells, size
        array_pass.divisor, array_pass.other = divisor, other
        if parts > 1 and self.spread is not None:
            self.share_tasks(parts)
        else:
            for part in range(parts):
                run_part(array_pass, part)
        array_pass.parts = 0
        for part in range(parts if kind == ADD_UP else 0):
            total += array_pass.sums[part]
        return total

    cdef int move_packed(self, int kind, Operand* operand) except -1 nogil:
        if operand.packed:
            self.array_pass.nest, self.array_pass.operand = &self.nest, operand
            self.run_pass(kind, operand.packed, operand.size)
        return 0

    cdef int run_steps(self, const int* step, const int* end, double damping) except -1 nogil:
        cdef Slot* slots = self.slots
        cdef double distance
        while step < end and self.mantissa > 0:
            if step[0] == DIVIDE:
                self.run_pass(TURN_BACK, slots[step[4]].cells, slots[step[4]].size, 1, slots[step[3]].cells)
            elif step[0] == SEND or step[0] == REPLY:
                distance = pass_message(
                    step[0], &slots[step[3]], &slots[step[4]], slots[step[5]].size, &slots[step[6]], damping
                )
                self.discrepancy = max(distance, self.discrepancy)
            else:
                self.contract(step[0] == COUNT, step[1], step[2], step + 3)
            step += 3 + step[1] + step[2]
        return 0

    cdef int contract(self, bint counted, int inputs, int outputs, const int* operands) except -1 nogil:
        cdef Nest* nest = &self.nest
        cdef Slot* slot
        cdef int i, exponent
        cdef double divisor
        nest.inputs, nest.count = inputs, inputs + outputs
        for i in range(nest.count):
            nest.operands[i].slot = &self.slots[operands[i]]
        nest.sparse = nest.operands[0].slot if nest.operands[0].slot.index else NULL
        cdef double total = self.accumulate(False) if inputs <= MAX_PLAIN_INPUTS else 0
        if not 1 <= total < BOOST * HIGH:
            total = self.accumulate(True)
        if not 0 < total < INFINITY:
            self.mantissa = 0 if total == 0 else NAN
            return 0
        for i in range(inputs, nest.count):
            slot = nest.operands[i].slot
            divisor = total if i == inputs else self.run_pass(ADD_UP, slot.cells, slot.size)
            self.run_pass(SCALE_DOWN, slot.cells, slot.size, divisor)
        if counted:
            self.mantissa = frexp(self.mantissa * total, &exponent)
            self.exponent += exponent + self.task.exponent
        return 0

    cdef double accumulate(self, bint wide) except? -1 nogil:
        """Fill the outputs of the current step, and return the total of one. `task.exponent` gives its scale."""
        cdef Nest* nest = &self.nest
        cdef int number
        if not find_axes(nest, &self.sizes[0] if self.sizes.shape[0] else NULL, self.axis_of):
            with gil:
                raise MemoryError(f"a product has more than {MAX_AXES} variables")
        self.task.wide, self.task.exponent = wide, -HEADROOM
        for number in range(nest.inputs, nest.count):
            self.run_pass(CLEAR, nest.operands[number].slot.cells, nest.operands[number].slot.size)
        open_nest(nest, wide)
        try:
            for number in range(nest.inputs):
                self.move_packed(PACK, &nest.operands[number])
            if nest.tasks > 1 and self.spread is not None:
                self.share_tasks(nest.tasks)
            else:
                for number in range(nest.tasks):
                    run_task(nest, &self.task, number)
            for number in range(nest.inputs, nest.count):
                gather_tasks(nest, &nest.operands[number])
                self.move_packed(UNPACK, &nest.operands[number])
        finally:
            close_nest(nest)
        return self.run_pass(ADD_UP, nest.operands[nest.inputs].slot.cells, nest.operands[nest.inputs].slot.size)
