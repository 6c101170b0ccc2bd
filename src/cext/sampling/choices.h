/* Choices by bits, since GCC does not vectorise a tree of conditions. */
#ifndef PYDDBP_CHOICES_H
#define PYDDBP_CHOICES_H
#include "exponentials.h"

/* All ones or all zeros. The detour through a float keeps GCC from turning it back into a condition. */
typedef uint64_t Mask;
#define MASK(test) (0 - (bits_of((test) ? -1.0 : 1.0) >> 63))

static inline double chosen(Mask mask, double yes, double no) {
    return from_bits((bits_of(yes) & mask) | (bits_of(no) & ~mask));
}

/* The first, unless it is NaN. */
static inline double either(double first, double second) { return chosen(0 - (Mask)(first != first), second, first); }

#endif
