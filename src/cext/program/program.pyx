"""Run a flat program on blocks of rows. _program/flat.py writes the programs."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN, isnan
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

cdef extern from "operations.h" nogil:
    enum: BLOCK, LOAD, STORE, SPLINE
    void apply_operation(int operation, double* out, const double* a, const double* b, const double* c)
    void fill_block(double* out, double value)

include "spline.pxi"

NAMES = (
    "load", "store", "spline", "plus", "mul", "div", "mul_add", "neg", "abs", "sqrt", "exp", "log", "floor", "min",
    "max", "larger", "settle", "lt", "le", "eq", "and", "or", "not", "where",
)

cdef struct Instruction:
    # `target` and the arguments are registers. LOAD and STORE have an array as `second`, and SPLINE a spline.
    int operation, target, first, second, third

cdef struct Strided:
    # Strides count doubles, and are 0 along an axis that is broadcast.
    double* data
    Py_ssize_t row_stride, column_stride


cdef inline void load(const Strided* array, Py_ssize_t row, Py_ssize_t start, int count, double* out) noexcept nogil:
    cdef const double* source = array.data + row * array.row_stride + start * array.column_stride
    cdef int at
    # A short block is padded with a real value: stale ones may be subnormal, which is slow.
    if count < BLOCK or not array.column_stride:
        fill_block(out, source[0])
    if array.column_stride == 1:
        memcpy(out, source, count * sizeof(double))
    elif array.column_stride:
        for at in range(count):
            out[at] = source[at * array.column_stride]


cdef inline void store(const Strided* array, Py_ssize_t row, Py_ssize_t start, int count, double* own) noexcept nogil:
    cdef double* target = array.data + row * array.row_stride + start * array.column_stride
    cdef int at
    if array.column_stride == 1:
        memcpy(target, own, count * sizeof(double))
    else:
        for at in range(count):
            target[at * array.column_stride] = own[at]


cdef void run_block(
    const Instruction* code, Py_ssize_t length, const Strided* arrays, const Pieces* splines, double* registers,
    Py_ssize_t row, Py_ssize_t start, int count,
) noexcept nogil:
    cdef const Instruction* step
    cdef double* target
    cdef Py_ssize_t at
    for at in range(length):
        step = code + at
        target = registers + step.target * BLOCK
        if step.operation == LOAD:
            load(arrays + step.second, row, start, count, target)
        elif step.operation == STORE:
            store(arrays + step.second, row, start, count, target)
        elif step.operation == SPLINE:
            read_spline(splines + step.second, registers + step.first * BLOCK, target, BLOCK)
        else:
            apply_operation(
                step.operation, target,
                registers + step.first * BLOCK, registers + step.second * BLOCK, registers + step.third * BLOCK,
            )


cdef Strided strided(const Py_buffer* view, Py_ssize_t rows, Py_ssize_t columns) except *:
    cdef Py_ssize_t axis
    cdef Py_ssize_t strides[2]
    cdef bint fits = view.ndim <= 2 and view.format[0] == b"d"
    strides[0] = strides[1] = 0
    for axis in range(view.ndim if fits else 0):
        if view.shape[axis] != 1:
            fits &= view.shape[axis] == (columns if axis == view.ndim - 1 else rows)
            strides[axis + 2 - view.ndim] = view.strides[axis] // <Py_ssize_t>sizeof(double)
    if not fits:
        raise ValueError("the arrays of a program must hold floats, and broadcast to its rows and columns")
    return Strided(<double*>view.buf, strides[0], strides[1])


def run(
    const int[:, ::1] code, int register_count, const double[::1] constants, list splines, list arrays,
    Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t start, Py_ssize_t end,
):
    """`code` has a row for each `Instruction`. It numbers the `arrays` first, and then the `constants`.

    The arrays broadcast to `rows` and `columns`, and those that are stored to have that shape. Only the columns from
    `start` to `end` are done. A result does not depend on its place, so callers may share the columns among threads.
    """
    cdef Py_ssize_t at, row, held = 0, given = len(arrays)
    cdef Py_buffer* buffers = <Py_buffer*>calloc(given + 1, sizeof(Py_buffer))
    cdef Strided* views = <Strided*>calloc(given + constants.shape[0] + 1, sizeof(Strided))
    cdef Pieces* tables = <Pieces*>calloc(len(splines) + 1, sizeof(Pieces))
    cdef double* memory = <double*>calloc((register_count + 1) * BLOCK, sizeof(double))
    # Registers start on a cache line.
    cdef double* registers = <double*>((<size_t>memory + 63) // 64 * 64)
    try:
        if buffers == NULL or views == NULL or tables == NULL or memory == NULL:
            raise MemoryError()
        for at in range(given):
            PyObject_GetBuffer(arrays[at], buffers + at, PyBUF_RECORDS_RO)
            held += 1
            views[at] = strided(buffers + at, rows, columns)
        for at in range(constants.shape[0]):
            views[given + at] = Strided(<double*>&constants[at], 0, 0)
        for at in range(len(splines)):
            tables[at] = (<Spline?>splines[at]).data
        with nogil:
            # Rows go inside, so that what they share stays in the cache.
            while start < min(end, columns):
                for row in range(rows):
                    run_block(
                        <const Instruction*>&code[0, 0], code.shape[0], views, tables, registers,
                        row, start, min(BLOCK, end - start, columns - start),
                    )
                start += BLOCK
    finally:
        for at in range(held):
            PyBuffer_Release(buffers + at)
        free(buffers)
        free(views)
        free(tables)
        free(memory)
