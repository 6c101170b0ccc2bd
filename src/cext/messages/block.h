/* The innermost loops of sum-product: multiply one block of cells from each input, and add it to each output.
   Sums run in a fixed order, so every instruction set gives the same bits. */
#ifndef PYDDBP_BLOCK_H
#define PYDDBP_BLOCK_H
#include <float.h>
#include <stddef.h>
#include "vector.h"

enum { BLOCK = 512 };
enum { CONSTANT, CONTIGUOUS, SCATTERED };

/* An array as one block sees it: cell j is at[0], at[j] or at[offsets[j]], by the layout. */
typedef struct {
    double *at;
    const int *offsets;
    int layout;
} Cursor;

#define EACH_CELL for (j = 0; j < n; j++)
#define SUM_CELLS(total, term) { \
    double part[8] = {0}; \
    ptrdiff_t first, k; \
    for (first = 0; first + 8 <= n; first += 8) \
        for (k = 0; k < 8; k++) { j = first + k; part[k] += (term); } \
    total = ((part[0] + part[4]) + (part[2] + part[6])) + ((part[1] + part[5]) + (part[3] + part[7])); \
    for (j = first; j < n; j++) total += (term); }

/* Long runs to one cell are added in a register, or each addition would wait for the last one's store. */
static inline int has_runs(const int *offsets, ptrdiff_t n)
{
    return n > 16 && offsets[0] == offsets[1] && offsets[0] == offsets[16];
}

static inline void scatter(double *__restrict out, const int *offsets, const double *__restrict cells, ptrdiff_t n)
{
    ptrdiff_t j;
    if (has_runs(offsets, n)) {
        int target = offsets[0];
        double run = 0;
        EACH_CELL {
            if (offsets[j] != target) { out[target] += run; target = offsets[j]; run = 0; }
            run += cells[j];
        }
        out[target] += run;
    }
    else EACH_CELL out[offsets[j]] += cells[j];
}

/* A run of a sparse table's entries, with two or three messages in and one or two out, in a single pass.
   Returns 0, and does nothing, for any other block. */
static int multiply_entries(
    double scale, const Cursor *inputs, int input_count, const Cursor *outputs, int output_count, ptrdiff_t n)
{
    const double *values = inputs[0].at;
    Cursor x, y, z, main_out, other;
    double run = 0;
    int i, target, swap;
    ptrdiff_t j;
    if (input_count < 3 || input_count > 4 || output_count > 2 || inputs[0].layout != CONTIGUOUS) return 0;
    for (i = 1; i < input_count; i++) if (inputs[i].layout != SCATTERED) return 0;
    for (i = 0; i < output_count; i++) if (outputs[i].layout != SCATTERED) return 0;
    x = inputs[1], y = inputs[2], z = inputs[input_count - 1];
    swap = output_count == 2 && has_runs(outputs[1].offsets, n);
    main_out = outputs[swap], other = outputs[output_count - 1 - swap];
    target = main_out.offsets[0];

#define AT(cursor) cursor.at[cursor.offsets[j]]
#define ADD_TO_RUN \
    if (main_out.offsets[j] != target) { main_out.at[target] += run; target = main_out.offsets[j]; run = 0; } \
    run += cell
#define EACH_ENTRY(action) \
    if (input_count == 3) EACH_CELL { double cell = scale * values[j] * AT(x) * AT(y); action; } \
    else EACH_CELL { double cell = scale * values[j] * AT(x) * AT(y) * AT(z); action; }
    if (has_runs(main_out.offsets, n)) {
        if (output_count == 2) { EACH_ENTRY(ADD_TO_RUN; AT(other) += cell) }
        else { EACH_ENTRY(ADD_TO_RUN) }
        main_out.at[target] += run;
    }
    else if (output_count == 2) { EACH_ENTRY(AT(main_out) += cell; AT(other) += cell) }
    else { EACH_ENTRY(AT(main_out) += cell) }
#undef AT
#undef ADD_TO_RUN
#undef EACH_ENTRY
    return 1;
}

/* `scale` comes first in every product: it is large, to keep the partial products from underflowing. */
VECTORISED static void multiply_block(
    double scale, const Cursor *inputs, int input_count, const Cursor *outputs, int output_count, ptrdiff_t n)
{
    double cells[BLOCK], total;
    const double *rows[3], *x, *y, *z;
    int i, waiting = 0, started = 0;
    ptrdiff_t j;

    for (i = 0; i < input_count; i++)
        if (inputs[i].layout == CONSTANT) scale *= inputs[i].at[0];
    if (scale == 0) return;
    if (outputs[0].layout == SCATTERED && multiply_entries(scale, inputs, input_count, outputs, output_count, n))
        return;

    /* Up to three contiguous rows wait, so that one pass can multiply them and add them to the output. */
    for (i = 0; i < input_count; i++) {
        const int *offsets = inputs[i].offsets;
        if (inputs[i].layout == CONSTANT) continue;
        x = inputs[i].at;
        if (inputs[i].layout == SCATTERED) {
            if (started) EACH_CELL cells[j] *= x[offsets[j]];
            else if (waiting) { y = rows[--waiting]; EACH_CELL cells[j] = scale * y[j] * x[offsets[j]]; }
            else EACH_CELL cells[j] = scale * x[offsets[j]];
        }
        else if (started) EACH_CELL cells[j] *= x[j];
        else if (waiting < 3) { rows[waiting++] = x; continue; }
        else { y = rows[--waiting]; EACH_CELL cells[j] = scale * y[j] * x[j]; }
        started = 1;
    }
    x = waiting > 0 ? rows[0] : NULL;
    y = waiting > 1 ? rows[1] : NULL;
    z = waiting > 2 ? rows[2] : NULL;

    if (started) {
        if (z) EACH_CELL cells[j] = cells[j] * x[j] * y[j] * z[j];
        else if (y) EACH_CELL cells[j] = cells[j] * x[j] * y[j];
        else if (x) EACH_CELL cells[j] *= x[j];
    }
    else if (x && output_count == 1 && outputs[0].layout == CONTIGUOUS) {
        double *__restrict out = outputs[0].at;
        if (z) EACH_CELL out[j] += scale * x[j] * y[j] * z[j];
        else if (y) EACH_CELL out[j] += scale * x[j] * y[j];
        else EACH_CELL out[j] += scale * x[j];
        return;
    }
    else if (x && !z && output_count == 1 && outputs[0].layout == CONSTANT) {
        if (y) SUM_CELLS(total, scale * x[j] * y[j])
        else SUM_CELLS(total, scale * x[j])
        outputs[0].at[0] += total;
        return;
    }
    else if (z && output_count == 2 && outputs[0].layout == CONTIGUOUS && outputs[1].layout == CONTIGUOUS) {
        double *__restrict left = outputs[0].at, *__restrict right = outputs[1].at;
        EACH_CELL { double cell = scale * x[j] * y[j] * z[j]; left[j] += cell; right[j] += cell; }
        return;
    }
    else if (z) EACH_CELL cells[j] = scale * x[j] * y[j] * z[j];
    else if (y) EACH_CELL cells[j] = scale * x[j] * y[j];
    else if (x) EACH_CELL cells[j] = scale * x[j];
    else EACH_CELL cells[j] = scale;

    for (i = 0; i < output_count; i++) {
        double *__restrict out = outputs[i].at;
        if (outputs[i].layout == CONTIGUOUS) EACH_CELL out[j] += cells[j];
        else if (outputs[i].layout == SCATTERED) scatter(out, outputs[i].offsets, cells, n);
        else { SUM_CELLS(total, cells[j]) out[0] += total; }
    }
}

VECTORISED static double sum_cells(const double *cells, ptrdiff_t n)
{
    double total;
    ptrdiff_t j;
    SUM_CELLS(total, cells[j])
    return total;
}

/* Subnormal results become zero: they are slow, and dividing by one could overflow. */
VECTORISED static void divide_cells(double *cells, double divisor, ptrdiff_t n)
{
    const double least = divisor * DBL_MIN;
    ptrdiff_t j;
    EACH_CELL cells[j] = cells[j] < least ? 0 : cells[j];
    EACH_CELL cells[j] /= divisor;
}

VECTORISED static int all_below(const int *index, unsigned limit, ptrdiff_t n)
{
    unsigned greatest = 0;
    ptrdiff_t j;
    EACH_CELL greatest = (unsigned)index[j] > greatest ? (unsigned)index[j] : greatest;
    return n == 0 || greatest < limit;
}

#undef EACH_CELL
#undef SUM_CELLS
#endif
