"""Run a flat program on blocks of rows. _program/program.py writes the programs."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport NAN, isnan
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

cdef extern from "operations.h" nogil:
    enum: BLOCK, LOAD, STORE, SPLINE, MUL_ADD
    void apply_operation(int operation, double* out, const double* a, const double* b, const double* c)
    void scale_block(double* out, const double* a, double factor, const double* c, double shift)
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

cdef struct Register:
    # `values` are the register's `own` or an array's. They are NULL while one `number` stands for them all.
    double* own
    const double* values
    double number


cdef inline void load(
    const Strided* array, Py_ssize_t row, Py_ssize_t start, int count, Register* out
) noexcept nogil:
    cdef const double* source = array.data + row * array.row_stride + start * array.column_stride
    cdef int at
    if not array.column_stride:
        out.values, out.number = NULL, source[0]
    elif array.column_stride == 1 and count == BLOCK:
        out.values = source
    else:
        # A short block is padded with a real value: stale ones may be subnormal, which is slow.
        fill_block(out.own, source[0])
        for at in range(count):
            out.own[at] = source[at * array.column_stride]
        out.values = out.own


cdef inline const double* filled(Register* given) noexcept nogil:
    if given.values == NULL:
        fill_block(given.own, given.number)
        given.values = given.own
    return given.values


cdef inline void store(
    const Strided* array, Py_ssize_t row, Py_ssize_t start, int count, const double* values
) noexcept nogil:
    cdef double* target = array.data + row * array.row_stride + start * array.column_stride
    cdef int at
    if array.column_stride == 1:
        memcpy(target, values, count * sizeof(double))
    else:
        for at in range(count):
            target[at * array.column_stride] = values[at]


cdef void run_block(
    const Instruction* code, Py_ssize_t length, const Strided* arrays, const Pieces* splines, Register* registers,
    Py_ssize_t row, Py_ssize_t start, int count,
) noexcept nogil:
    cdef const Instruction* step
    cdef Register* target
    cdef Register* third
    cdef Py_ssize_t at
    for at in range(length):
        step = code + at
        target, third = registers + step.target, registers + step.third
        if step.operation == LOAD:
            load(arrays + step.second, row, start, count, target)
            continue
        if step.operation == STORE:
            store(arrays + step.second, row, start, count, target.values)
        elif step.operation == SPLINE:
            read_spline(splines + step.second, filled(registers + step.first), target.own)
        elif step.operation == MUL_ADD and registers[step.second].values == NULL:
            scale_block(
                target.own, filled(registers + step.first), registers[step.second].number, third.values, third.number
            )
        else:
            apply_operation(
                step.operation, target.own,
                filled(registers + step.first), filled(registers + step.second), filled(third),
            )
        target.values = target.own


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
    cdef Register* registers = <Register*>calloc(register_count + 1, sizeof(Register))
    try:
        if buffers == NULL or views == NULL or tables == NULL or memory == NULL or registers == NULL:
            raise MemoryError()
        for at in range(register_count):
            # Each starts on a cache line.
            registers[at].own = <double*>((<size_t>memory + 63) // 64 * 64) + at * BLOCK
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
        free(registers)
