/* Walk along stretches from bound to bound, and weigh each way. In one round, every lane goes to its next bound. */
#ifndef PYDDBP_WALK_H
#define PYDDBP_WALK_H
#include "stretches.h"

/* Neighbouring lanes add to different copies of the cells, so that none waits for the one before it. */
enum { COPIES = 4, MOST_NEWTON_STEPS = 6 };
/* Newton's method has settled once it moves by this share of a step, which leaves about the square of that. */
static const double SETTLED = 0.01;
/* Gauss's rule of three points, on a stretch of length 1. */
static const float GAUSS_OFFSET = 0.387298335f, GAUSS_OUTER = 5.f / 18, GAUSS_INNER = 8.f / 18;

typedef struct { double mass, square; } Sums;
typedef struct { double x[LANES], value[LANES]; } Places;

typedef struct {
    Stretches own;
    /* A leg is a stretch, or its part on one side of a turn. A round goes from `here` to `there`. */
    Places start, end;
    double here[LANES], there[LANES];
    /* A parabola like the leg, from its flatter end: place and value there, scales of both, and curvature up to 1. */
    Places flat, scale;
    float bend[LANES];
    /* Each lane's cell, the mass that it has found there, and the bound ahead. */
    int64_t cell[LANES];
    double held[LANES], bound[LANES];
    /* 1 if the leg rises, and else 0; and the change of cell in this round. */
    int64_t rises[LANES], step[LANES];
    /* Between -inf and inf, so that cell c lies between entries c and c + 1. */
    const double *bounds;
    Sums *sums;
} Walk;

VECTORISED static void begin_leg(Walk *walk) {
    EACH_LANE {
        double start = walk->start.x[i], end = walk->end.x[i], first = walk->start.value[i], last = walk->end.value[i];
        double per_rise = 1 / (last - first);
        double bend = 0.5 * (slope_at(&walk->own, i, end) - slope_at(&walk->own, i, start)) * (end - start) * per_rise;
        double sense = copysign(1, bend), size = fabs(bend);
        walk->flat.x[i] = sense < 0 ? end : start, walk->flat.value[i] = sense < 0 ? last : first;
        walk->scale.x[i] = sense * (end - start), walk->scale.value[i] = sense * per_rise;
        walk->bend[i] = size < 1 ? size : 1;
        walk->here[i] = start, walk->rises[i] = last > first;
    }
}

/* The result says if any lane has a bound to cross. */
VECTORISED static int find_steps(Walk *walk) {
    int64_t any = 0;
    EACH_LANE {
        double first = walk->start.value[i], last = walk->end.value[i], bound = walk->bound[i];
        any |= walk->step[i] = (int64_t)((last > first) & (bound < last)) - (int64_t)((last < first) & (bound >= last));
        walk->there[i] = walk->end.x[i];
    }
    return any != 0;
}

VECTORISED static void guess_crossings(Walk *walk) {
    EACH_LANE {
        float share = (walk->bound[i] - walk->flat.value[i]) * walk->scale.value[i], rest = 0.5f - 0.5f * walk->bend[i];
        double way = share / (rest + sqrtf(rest * rest + walk->bend[i] * share));
        double x = walk->flat.x[i] + walk->scale.x[i] * (way > 0 ? way : 0), end = walk->end.x[i];
        walk->there[i] = walk->step[i] ? x : end;
    }
}

/* The result says if all lanes have settled. */
VECTORISED static int take_newton_step(Walk *walk) {
    int64_t unsettled = 0;
    EACH_LANE {
        double x = walk->there[i], least = walk->here[i], most = walk->end.x[i], slope = slope_at(&walk->own, i, x);
        double moved = x - (value_at(&walk->own, i, x) - walk->bound[i]) / slope;
        moved = ((walk->step[i] > 0) & (slope > 0)) | ((walk->step[i] < 0) & (slope < 0)) ? moved : x;
        moved = moved > least ? moved : least;
        walk->there[i] = moved = moved < most ? moved : most;
        unsettled |= fabs(moved - x) > SETTLED;
    }
    return !unsettled;
}

VECTORISED static void weigh_ways(Walk *walk) {
    EACH_LANE {
        double width = walk->there[i] - walk->here[i];
        float middle = walk->here[i] + 0.5 * width, offset = GAUSS_OFFSET * (float)width;
        float outer = density_at(&walk->own, i, middle - offset) + density_at(&walk->own, i, middle + offset);
        float mean = GAUSS_OUTER * outer + GAUSS_INNER * density_at(&walk->own, i, middle);
        walk->held[i] += width * walk->own.weight[i] * mean;
        walk->here[i] = walk->there[i];
    }
}

static inline void put_down(Walk *walk, int lane, double mass) {
    Sums *sums = walk->sums + walk->cell[lane] * COPIES + lane % COPIES;
    sums->mass += mass, sums->square += mass * mass;
}

VECTORISED static void cross_bounds(Walk *walk) {
    Sums left[LANES], *sums = walk->sums;
    int64_t slots[LANES];
    EACH_LANE {
        double held = walk->held[i], mass = walk->step[i] ? held : 0;
        left[i].mass = mass, left[i].square = mass * mass, walk->held[i] = held - mass;
        slots[i] = walk->cell[i] * COPIES + (i & (COPIES - 1));
        walk->cell[i] += walk->step[i];
    }
    EACH_LANE {
        Sums found = sums[slots[i]];
        found.mass += left[i].mass, found.square += left[i].square;
        sums[slots[i]] = found;
    }
}

static void walk_leg(Walk *walk) {
    begin_leg(walk);
    for (;;) {
        const double *bounds = walk->bounds;
        EACH_LANE walk->bound[i] = bounds[walk->cell[i] + walk->rises[i]];
        if (!find_steps(walk))
            break;
        guess_crossings(walk);
        for (int turn = 0; turn < MOST_NEWTON_STEPS && !take_newton_step(walk); turn++) {}
        weigh_ways(walk);
        cross_bounds(walk);
    }
    weigh_ways(walk);
}

/* Where a lane turns, by two steps of false position. The others stay at the start. */
static void end_at_turns(Walk *walk) {
    walk->end = walk->start;
    EACH_LANE if (walk->own.turns[i]) {
        double left = slope_at(&walk->own, i, 0), right = slope_at(&walk->own, i, 1), x = left / (left - right);
        double slope = slope_at(&walk->own, i, x);
        x = slope * left < 0 ? x * left / (left - slope) : x + (1 - x) * slope / (slope - right);
        if (x > 0 && x < 1)
            walk->end.x[i] = x, walk->end.value[i] = value_at(&walk->own, i, x);
    }
}

/* From this row of the tables to the next. */
static void walk_stretches(Walk *walk, const Tables *all, ptrdiff_t row) {
    ptrdiff_t at = row * LANES;
    const Series *smooth = &all->smooth, *log = &all->log;
    int turns = fit_values(all->value + at, smooth->own + at, smooth->second + at, smooth->fourth + at, &walk->own);
    fit_densities(log->own + at, log->second + at, log->fourth + at, &walk->own);
    EACH_LANE walk->start.x[i] = 0, walk->start.value[i] = walk->own.first[i];
    if (turns) {
        end_at_turns(walk);
        walk_leg(walk);
        walk->start = walk->end;
    }
    EACH_LANE walk->end.x[i] = 1, walk->end.value[i] = walk->own.last[i];
    walk_leg(walk);
}

#endif
