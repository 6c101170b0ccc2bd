/* The inner loops of a sweep. Eight slices go side by side, each in one lane of a vector and on a lattice of its own.
   A message is [points][LANES]. */
#ifndef PYDDBP_LANES_H
#define PYDDBP_LANES_H
#include <math.h>
#include <stddef.h>

#include "exponentials.h"

enum { LANES = 8, BLOCK = 4 };

#if defined(__GNUC__) && !defined(__clang__)
/* GCC would unroll such a loop whole, and then fail to vectorise it. */
#define EACH_LANE _Pragma("GCC unroll 4") for (ptrdiff_t lane = 0; lane < LANES; lane++)
#define IN_CALLER static inline __attribute__((always_inline))
#else
#define EACH_LANE for (ptrdiff_t lane = 0; lane < LANES; lane++)
#define IN_CALLER static inline
#endif

IN_CALLER void add_lanes(double *__restrict out, const double *__restrict source, double factor) {
    EACH_LANE out[lane] += factor * source[lane];
}

/* A block of a convolution's points stays in registers while all taps pass over it. */
IN_CALLER void add_block(double *out, const double *taps, ptrdiff_t count, const double *source, ptrdiff_t stride) {
    double first[LANES] = {0}, second[LANES] = {0}, third[LANES] = {0}, fourth[LANES] = {0};
    for (; count > 0; count--, taps += LANES, source += stride) {
        EACH_LANE {
            first[lane] += taps[lane] * source[lane];
            second[lane] += taps[lane] * source[LANES + lane];
            third[lane] += taps[lane] * source[2 * LANES + lane];
            fourth[lane] += taps[lane] * source[3 * LANES + lane];
        }
    }
    EACH_LANE {
        out[lane] += first[lane];
        out[LANES + lane] += second[lane];
        out[2 * LANES + lane] += third[lane];
        out[3 * LANES + lane] += fourth[lane];
    }
}

/* All ones if 0 <= x < end. A comparison would keep a loop from being vectorised. */
IN_CALLER uint64_t within(double x, double end) {
    return 0 - (((bits_of(x) - bits_of(end)) & ~bits_of(x)) >> 63);
}

IN_CALLER double masked(double x, uint64_t mask) { return from_bits(bits_of(x) & mask); }

/* Within a cell t runs from -1 to 1. Its value is a quadratic in t, in the first band's steps from the line's anchor. */
typedef struct {
    double middle[LANES], rise[LANES], curve[LANES];
    double mass[LANES], slope[LANES], bend[LANES];
    /* How near to the anchor it comes, and how far from it; and half its width, if a ripple would show. */
    double nearest[LANES], furthest[LANES], reach[LANES];
    /* Backwards, the sums of the mass times the message, times 1, t and t^2. */
    double moments[3][LANES];
} Cell;

/* A ripple does no harm in a cell whose mass is under this multiple of the least that is kept. */
static const double FAINT = 1e3;

/* Complete a cell that holds its values in the line's own units. `shape` weighs the three masses from `around` on. */
IN_CALLER void place_cell(
    Cell *__restrict cell, const double *masses, const double *around, const double *shape, const double *anchors,
    const double *per_step, const double *least)
{
    EACH_LANE {
        uint64_t is_kept = within(least[lane], fabs(masses[lane]));
        double middle = cell->middle[lane] = (cell->middle[lane] - anchors[lane]) * per_step[lane];
        double reach = fabs(cell->rise[lane] *= per_step[lane]) + fabs(cell->curve[lane] *= per_step[lane]);
        double first = around[lane], second = around[LANES + lane], third = around[2 * LANES + lane];
        cell->mass[lane] = masked(masses[lane], is_kept);
        cell->slope[lane] = masked(shape[0] * first + shape[1] * second + shape[2] * third, is_kept);
        cell->bend[lane] = masked(shape[3] * first + shape[4] * second + shape[5] * third, is_kept);
        cell->nearest[lane] = masked(fabs(middle) - reach, is_kept) + masked(INFINITY, ~is_kept);
        cell->furthest[lane] = masked(fabs(middle) + reach + 1, is_kept) - 1;
        cell->reach[lane] = masked(reach, within(FAINT * least[lane], cell->mass[lane]));
    }
}

/* One band's message, as a cell meets it. */
typedef struct {
    double *values;
    /* Its steps to one of the first band's, and its radius in its own steps. */
    double scale, radius;
    /* The place of its second point, and the number of steps from there that have four points around them. */
    double origin, end;
    /* Whether a band lies inside it, and whether masses lie exactly on its points. */
    double has_inner, is_exact;
} Target;

/* Falls smoothly from 1 at half the radius to 0 at the radius, in units of which the distance is. */
IN_CALLER double window(double distance) {
    double u = 0.5 * (fabs(2 - 2 * distance) - fabs(1 - 2 * distance) + 1);
    return u * u * u * (10 - u * (15 - 6 * u));
}

/* Gauss's two points in each of a cell's parts carry its mass to the lattice by a cubic B-spline, or back. */
IN_CALLER void visit(Cell *cell, Target target, ptrdiff_t parts, int is_backward) {
    double half = 1.0 / parts, per_radius = 1 / target.radius, smooth = (1 - target.is_exact) / 6;
    double shares[4][LANES], gains[LANES];
    /* Adding this leaves a number's nearest integer in the low bits. */
    const double rounder = 6755399441055744.0;
    uint64_t steps[LANES];
    for (ptrdiff_t point = 0; point < 2 * parts; point++) {
        double t = ((point | 1) + (point & 1 ? 0.5773502691896258 : -0.5773502691896258)) * half - 1;
        EACH_LANE {
            double x = (cell->middle[lane] + t * (cell->rise[lane] + t * cell->curve[lane])) * target.scale;
            double distance = fabs(x) * per_radius, place = x - target.origin;
            double mass = cell->mass[lane] + cell->slope[lane] * t + cell->bend[lane] * (1.5 * t * t - 0.5);
            uint64_t is_inside = within(place, target.end);
            mass = masked(0.5 * half * mass * (window(distance) - target.has_inner * window(4 * distance)), is_inside);
            place = masked(place, is_inside);
            double shifted = place - 0.5 + rounder, after = place - (shifted - rounder), before = 1 - after;
            double sixth = mass * smooth;
            steps[lane] = (bits_of(shifted) - bits_of(rounder)) * LANES + lane;
            shares[0][lane] = sixth * before * before * before;
            shares[2][lane] = sixth * (4 + before * before * (3 * before - 6));
            shares[3][lane] = sixth * after * after * after;
            shares[1][lane] = mass - shares[0][lane] - shares[2][lane] - shares[3][lane];
        }
        if (!is_backward) {
            for (int lane = 0; lane < LANES; lane++) {
                double *around = target.values + steps[lane];
                for (int k = 0; k < 4; k++) around[k * LANES] += shares[k][lane];
            }
            continue;
        }
        for (int lane = 0; lane < LANES; lane++) {
            const double *around = target.values + steps[lane];
            gains[lane] = (shares[0][lane] * around[0] + shares[1][lane] * around[LANES])
                          + (shares[2][lane] * around[2 * LANES] + shares[3][lane] * around[3 * LANES]);
        }
        EACH_LANE {
            cell->moments[0][lane] += gains[lane];
            cell->moments[1][lane] += gains[lane] * t;
            cell->moments[2][lane] += gains[lane] * t * t;
        }
    }
}

#endif
