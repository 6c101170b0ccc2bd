/* One step of a safeguarded secant search, for many functions at once, each of which rises once it has its sign. */
#ifndef PYDDBP_SECANT_H
#define PYDDBP_SECANT_H
#include "choices.h"
#include "logarithms.h"

enum { SEARCHES = 64 };

/* The root lies between `low` and `high`. Each is `known`, as 1 or 0, once the function's sign has been seen there.
   The slope `rise` / `run` serves until there is a last place. `root` is set when `is_open` falls from 1 to 0. */
typedef struct {
    double place[SEARCHES], low[SEARCHES], high[SEARCHES], low_known[SEARCHES], high_known[SEARCHES];
    double last_place[SEARCHES], last_value[SEARCHES], rise[SEARCHES], run[SEARCHES], sign[SEARCHES];
    double steps[SEARCHES], root[SEARCHES], is_open[SEARCHES];
} Searches;

/* After this many steps the secant has failed, and every other step bisects. That ends long before the last. */
static const double PATIENCE = 14, MOST_STEPS = 80;
/* Bisection stops at this width. */
static const double NARROWEST = 1e-5;
/* The log that straightens a function goes on as a line below this. */
static const double LEAST_INSIDE = 0.01;

/* log(1 + bend * value) / bend, which makes an exponential straight. */
static inline double straightened(double value, double bend) {
    double product = bend * value, inside = 1 + product, kept = inside > LEAST_INSIDE ? inside : LEAST_INSIDE;
    double found = (plain_log(kept < 1e300 ? kept : 1e300) + (inside - kept) * (1 / LEAST_INSIDE)) * (1 / bend);
    return chosen(MASK(fabs(product) < 1e-4), value * (1 - 0.5 * product), found);
}

/* The secant's error is about the product of its last two steps. At a kink it is nearer the last step itself.
   A root is infinite if there is none. */
VECTORISED static void advance_searches(
    Searches *__restrict own, const double *__restrict values, double bend, double last_step)
{
    double straight[SEARCHES];
    for (int i = 0; i < SEARCHES; i++)
        straight[i] = straightened(own->sign[i] * values[i], bend);
    for (int i = 0; i < SEARCHES; i++) {
        double place = own->place[i], before = place - own->last_place[i], value = straight[i];
        Mask is_above = MASK(value > 0), is_open = MASK(own->is_open[i] != 0), is_root = MASK(value == 0);
        double low = chosen(is_above, own->low[i], place), high = chosen(is_above, place, own->high[i]);
        double low_known = chosen(is_above, own->low_known[i], 1), high_known = chosen(is_above, 1, own->high_known[i]);
        double rise = either(value - own->last_value[i], own->rise[i]), run = either(before, own->run[i]);
        double step = value * run / rise, guess = place - step;
        Mask is_bracketed = MASK(low_known * high_known != 0), is_lost = MASK(values[i] != values[i]);
        double steps = own->steps[i], half = 0.5 * steps;
        Mask may_guess = MASK(steps < PATIENCE) | MASK(half != rint(half));
        Mask has_moved = MASK(guess != place) | MASK(fabs(before) < last_step) | is_root;
        Mask is_good = may_guess & MASK(low <= guess) & MASK(guess <= high) & has_moved;
        Mask is_close = MASK(fabs(step) < last_step) & MASK(fabs(step * before) < 10 * last_step * last_step);
        Mask has_none = MASK(low == high) & ~is_bracketed, is_narrow = is_bracketed & MASK(high - low < NARROWEST);
        double next = chosen(is_good, guess, chosen(is_bracketed, 0.5 * (low + high), chosen(is_above, low, high)));
        /* Where the function has no value, no root that matters lies beyond. */
        double root = chosen(is_lost, before * INFINITY, chosen(has_none, chosen(is_above, -INFINITY, INFINITY), next));
        own->low[i] = low, own->high[i] = high, own->low_known[i] = low_known, own->high_known[i] = high_known;
        own->last_place[i] = place, own->last_value[i] = value, own->root[i] = chosen(is_open, root, own->root[i]);
        Mask rises = is_good & MASK(rise * run > 0);
        own->rise[i] = chosen(rises, rise, own->rise[i]), own->run[i] = chosen(rises, run, own->run[i]);
        is_open &= ~(has_none | is_lost | (is_good & (is_close | is_root)) | (~is_good & is_narrow));
        is_open &= MASK(steps < MOST_STEPS);
        own->steps[i] = steps + 1;
        own->place[i] = chosen(is_open, next, place), own->is_open[i] = chosen(is_open, 1, 0);
    }
}

#endif
