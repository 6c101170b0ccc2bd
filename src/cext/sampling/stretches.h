/* The value and the log density between two points of a line, by Everett's formula through the six nearest points.

   Lines are done together, one in each lane of a vector. A table has a row of lanes for each point, and MARGIN empty
   rows at both ends. NaN marks what is missing. A difference that would reach across a gap is continued from the side
   that has it. */
#ifndef PYDDBP_STRETCHES_H
#define PYDDBP_STRETCHES_H
#include "choices.h"
#include "logarithms.h"
#include "single_exp.h"

enum { LANES = 32, MARGIN = 3 };
#define EACH_LANE for (int i = 0; i < LANES; i++)
#define EACH_ENTRY for (ptrdiff_t i = 0; i < count * LANES; i++)

/* A weight whose log is less is 0 in floats. */
static const double LEAST_LOG = -1000;
/* A log density with a fourth difference beyond this has a cliff, about which a polynomial would swing. */
static const double CLIFF = 3;

/* A quantity and its central differences. */
typedef struct { double *own, *second, *fourth; } Series;

/* `smooth.own` is the value, but where that is level, as on a point mass, it carries on the slope beside it. */
typedef struct { double *value; Series smooth, log; double *spare[3]; } Tables;

/* Coefficients of the powers of x, which runs from 0 to 1. The density is `weight` times the exponential of `log`. */
typedef struct {
    double value[6][LANES], weight[LANES], first[LANES], last[LANES];
    float log[6][LANES];
    int64_t turns[LANES];
} Stretches;

/* The result is the number of lanes that have a weight. */
VECTORISED static int load_row(
    const double *__restrict values, const double *__restrict logs, double *__restrict value, double *__restrict log)
{
    int64_t count = 0;
    EACH_LANE {
        int64_t counts = (logs[i] > -INFINITY) & (fabs(values[i]) < INFINITY);
        double own = logs[i] > LEAST_LOG ? logs[i] : LEAST_LOG, mark = counts ? 0.0 : NAN;
        value[i] = values[i] + mark;
        log[i] = own + mark;
        count += counts;
    }
    return (int)count;
}

VECTORISED static void drop_level(ptrdiff_t count, const double *__restrict own, double *__restrict out) {
    EACH_ENTRY out[i] = (own[i] == own[i - LANES]) | (own[i] == own[i + LANES]) ? NAN : own[i];
}

VECTORISED static void difference(ptrdiff_t count, const double *__restrict own, double *__restrict out) {
    EACH_ENTRY out[i] = (own[i - LANES] - own[i]) + (own[i + LANES] - own[i]);
}

VECTORISED static void fill_from_nearest(ptrdiff_t count, const double *__restrict own, double *__restrict out) {
    EACH_ENTRY {
        double near = either(own[i], either(own[i - LANES], own[i + LANES]));
        double far = either(either(own[i - 2 * LANES], own[i + 2 * LANES]), either(own[i - 3 * LANES], own[i + 3 * LANES]));
        out[i] = either(near, far);
    }
}

/* One row further, along the parabola whose second difference is `bend`. */
VECTORISED static void fill_by_continuing(
    ptrdiff_t count, const double *__restrict own, const double *__restrict bend, double *__restrict out)
{
    EACH_ENTRY {
        double before = 2 * own[i - LANES] - own[i - 2 * LANES] + either(bend[i - LANES], 0);
        double after = 2 * own[i + LANES] - own[i + 2 * LANES] + either(bend[i + LANES], 0);
        out[i] = either(own[i], either(before, after));
    }
}

static void take_series(ptrdiff_t count, const double *own, double *second, double *fourth, double **spare) {
    difference(count, own, spare[0]);
    difference(count, spare[0], spare[1]);
    fill_from_nearest(count, spare[1], fourth);
    fill_by_continuing(count, spare[0], fourth, second);
}

static void take_differences(ptrdiff_t count, Tables *all) {
    double *sloping = all->spare[2], *second = all->spare[1];
    take_series(count, all->log.own, all->log.second, all->log.fourth, all->spare);
    drop_level(count, all->value, sloping);
    take_series(count, sloping, second, all->smooth.fourth, all->spare);
    fill_by_continuing(count, second, all->smooth.fourth, all->smooth.second);
    fill_by_continuing(count, sloping, second, all->smooth.own);
}

typedef struct { double linear, square, cube, fourth, fifth; } Quintic;

static inline Quintic everett(double rise, double second, double next_second, double fourth, double next_fourth) {
    Quintic found = {
        rise - second * (1. / 3) - next_second * (1. / 6) + fourth * (1. / 20) + next_fourth * (1. / 30),
        second * 0.5 - fourth * (1. / 24),
        (next_second - second) * (1. / 6) - (fourth + next_fourth) * (1. / 24),
        fourth * (1. / 24),
        (next_fourth - fourth) * (1. / 120),
    };
    return found;
}

static inline double value_at(const Stretches *own, int i, double x) {
    const double (*c)[LANES] = own->value;
    return c[0][i] + x * (c[1][i] + x * (c[2][i] + x * (c[3][i] + x * (c[4][i] + x * c[5][i]))));
}

static inline double slope_at(const Stretches *own, int i, double x) {
    const double (*c)[LANES] = own->value;
    return c[1][i] + x * (2 * c[2][i] + x * (3 * c[3][i] + x * (4 * c[4][i] + x * (5 * c[5][i]))));
}

static inline float density_at(const Stretches *own, int i, float x) {
    const float (*c)[LANES] = own->log;
    return single_exp(c[0][i] + x * (c[1][i] + x * (c[2][i] + x * (c[3][i] + x * (c[4][i] + x * c[5][i])))));
}

/* From the row at these pointers to the next. A lane that lacks either point stays at 0. The result says if any turns. */
VECTORISED static int fit_values(
    const double *__restrict value, const double *__restrict smooth, const double *__restrict second,
    const double *__restrict fourth, Stretches *__restrict out)
{
    int64_t turns = 0;
    EACH_LANE {
        double first = value[i], last = value[i + LANES], rise = last - first, start = either(smooth[i], first);
        Quintic own = everett(
            either(smooth[i + LANES], last) - start, either(second[i], 0), either(second[i + LANES], 0),
            either(fourth[i], 0), either(fourth[i + LANES], 0));
        double last_slope = own.linear + 2 * own.square + 3 * own.cube + 4 * own.fourth + 5 * own.fifth;
        int64_t may_turn = ((first - value[i - LANES]) * rise < 0) | ((value[i + 2 * LANES] - last) * rise < 0);
        out->value[0][i] = start, out->value[1][i] = own.linear, out->value[2][i] = own.square;
        out->value[3][i] = own.cube, out->value[4][i] = own.fourth, out->value[5][i] = own.fifth;
        out->first[i] = rise == rise ? first : 0, out->last[i] = rise == rise ? last : 0;
        turns |= out->turns[i] = may_turn & (own.linear * last_slope < 0);
    }
    return (int)turns;
}

/* The same for the density. A lane that lacks either point has no weight. */
VECTORISED static void fit_densities(
    const double *__restrict log, const double *__restrict second, const double *__restrict fourth,
    Stretches *__restrict out)
{
    EACH_LANE {
        double first = log[i], rise = log[i + LANES] - first, above = rise > 0 ? rise : 0;
        double roughness = fabs(fourth[i]) + fabs(fourth[i + LANES] - fourth[i]) + 0 * rise;
        Quintic own = everett(rise, second[i], second[i + LANES], fourth[i], fourth[i + LANES]);
        double mark = roughness < CLIFF ? 0.0 : NAN;
        out->weight[i] = full_exp(either(first + above + 0 * rise, LEAST_LOG));
        out->log[0][i] = -above, out->log[1][i] = either(own.linear + mark, either(rise, 0));
        out->log[2][i] = either(own.square + mark, 0), out->log[3][i] = either(own.cube + mark, 0);
        out->log[4][i] = either(own.fourth + mark, 0), out->log[5][i] = either(own.fifth + mark, 0);
    }
}

#endif
