/* The quick way to read a spline: even buckets, which need no search, over the scores at which nearly all rows lie. */
#ifndef PYDDBP_BUCKETS_H
#define PYDDBP_BUCKETS_H
#include "vector.h"

#define BUCKETS_IN_A_UNIT 32
/* They reach 8 to each side, and one more at each end takes all that lies beyond. */
#define BUCKETS (16 * BUCKETS_IN_A_UNIT + 2)

/* `cubics` has four coefficients for each bucket, in powers of the share of it. The result says if any value is NaN. */
VECTORISED static int read_buckets(
    const double *__restrict cubics, int count, const double *__restrict places, double *__restrict out)
{
    /* Two loops, since GCC vectorises neither a clamp nor a look-up when they are in one. */
    for (int i = 0; i < count; i++) {
        double x = places[i] * BUCKETS_IN_A_UNIT + BUCKETS / 2;
        x = x > 0 ? x : 0;
        out[i] = x < BUCKETS - 1 ? x : BUCKETS - 1;
    }
    int missed = 0;
    for (int i = 0; i < count; i++) {
        int bucket = (int)out[i], at = 4 * bucket;
        double x = out[i] - bucket;
        out[i] = (cubics[at] + x * cubics[at + 1]) + x * x * (cubics[at + 2] + x * cubics[at + 3]);
        missed |= out[i] != out[i];
    }
    return missed;
}

#endif
