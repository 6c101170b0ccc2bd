/* The quick way to read a spline: buckets that need no search, over the places at which nearly all rows lie.

   A place's bucket is given by its sign, and by the exponent and the first bits of its size plus 2. So buckets are 1/32
   wide about 0, and twice as wide in each further octave. */
#ifndef PYDDBP_BUCKETS_H
#define PYDDBP_BUCKETS_H
#include "operations.h"

enum { OCTAVE_BITS = 6, BUCKETS_IN_AN_OCTAVE = 1 << OCTAVE_BITS, SHARE_BITS = 52 - OCTAVE_BITS };

typedef struct { double constant, linear, square, cube; } Cubic;

/* The size at which a bucket begins. */
static inline double bucket_start(ptrdiff_t bucket) {
    return from_bits(bits_of(2) + ((uint64_t)bucket << SHARE_BITS)) - 2;
}

/* `cubics` are in powers of the share of a bucket. There are `count` for positive places and one for all beyond, then
   the same for negative places. The result says if any value of the block is NaN. */
VECTORISED static int read_buckets(
    const Cubic *__restrict cubics, int64_t count, const double *__restrict places, double *__restrict out)
{
    int64_t buckets[BLOCK], missed = 0;
    Cubic own[BLOCK];
    /* Three loops, since whole rows are copied far sooner than their entries are gathered. */
    for (int i = 0; i < BLOCK; i++) {
        uint64_t bits = bits_of(fabs(places[i]) + 2) - bits_of(2);
        int64_t bucket = (int64_t)(bits >> SHARE_BITS), is_negative = 0 - (int64_t)(bits_of(places[i]) >> 63);
        buckets[i] = (bucket < count ? bucket : count) + (is_negative & (count + 1));
        out[i] = from_bits(bits_of(1) | bits << (64 - SHARE_BITS) >> 12) - 1;
    }
    for (int i = 0; i < BLOCK; i++)
        memcpy(own + i, cubics + buckets[i], sizeof(Cubic));
    for (int i = 0; i < BLOCK; i++) {
        double x = out[i];
        out[i] = own[i].constant + x * (own[i].linear + x * (own[i].square + x * own[i].cube));
        missed |= out[i] != out[i];
    }
    return (int)missed;
}

#endif
