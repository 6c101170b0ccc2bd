/* The density of a proposal's mixture, in single precision: a weight's sixth digit is far below a sample's noise. */
#ifndef PYDDBP_MIXTURE_H
#define PYDDBP_MIXTURE_H
#include <stddef.h>

#include "single_exp.h"
#include "vector.h"

/* sobol.pyx gives the formula. `shifts` has a row for each shift. */
typedef struct {
    ptrdiff_t dimensions, shift_count;
    const double *shifts, *shift_logs;
    double core_share, wide_rate, wide_log, spike_rate, spike_share;
} Mixture;

/* Columns that are done together, and shifts whose exponents are kept at once. */
enum { COLUMNS = 64, SHIFTS = 32 };

VECTORISED static void mixture_over_core(const Mixture *own, const double *scores, ptrdiff_t count, double *out) {
    const float spike_rate = own->spike_rate, spike_share = own->spike_share;
    const float wide_rate = own->wide_rate, wide_log = own->wide_log;
    for (ptrdiff_t start = 0; start < count; start += COLUMNS) {
        int size = count - start < COLUMNS ? count - start : COLUMNS;
        float x[COLUMNS] = {0}, squares[COLUMNS] = {0}, sums[COLUMNS] = {0}, logs[SHIFTS][COLUMNS];
        for (ptrdiff_t first = 0; first == 0 || first < own->shift_count; first += SHIFTS) {
            int shifts = own->shift_count - first < SHIFTS ? own->shift_count - first : SHIFTS;
            for (int k = 0; k < shifts; k++)
                for (int i = 0; i < COLUMNS; i++)
                    logs[k][i] = own->shift_logs[first + k];
            for (ptrdiff_t axis = 0; axis < own->dimensions; axis++) {
                for (int i = 0; i < size; i++)
                    x[i] = scores[axis * count + start + i];
                for (int k = 0; k < shifts; k++) {
                    float shift = own->shifts[(first + k) * own->dimensions + axis];
                    for (int i = 0; i < COLUMNS; i++)
                        logs[k][i] += shift * x[i];
                }
                if (first == 0)
                    for (int i = 0; i < COLUMNS; i++)
                        squares[i] += x[i] * x[i];
                if (first == 0 && spike_share > 0)
                    for (int i = 0; i < COLUMNS; i++)
                        sums[i] += spike_share * single_exp(spike_rate * x[i] * x[i]);
            }
            for (int k = 0; k < shifts; k++)
                for (int i = 0; i < COLUMNS; i++)
                    sums[i] += single_exp(logs[k][i]);
        }
        for (int i = 0; i < COLUMNS; i++)
            sums[i] += single_exp(wide_rate * squares[i] + wide_log);
        for (int i = 0; i < size; i++)
            out[start + i] = own->core_share + sums[i];
    }
}

#endif
