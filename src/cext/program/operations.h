/* One operation on one block of rows. Each mirrors its namesake in OPERATIONS of _language/core.py: truth is 0 or 1,
   and NaN passes through everything but the branch that `where` does not take. */
#ifndef PYDDBP_OPERATIONS_H
#define PYDDBP_OPERATIONS_H
#include "logarithms.h"
#include "rounding.h"

/* Rows in a block: enough to hide the dispatch, and few enough that two dozen registers stay in the first cache. */
#define BLOCK 128

/* NAMES in program.pyx lists these in the same order. */
enum {
    LOAD, STORE, SPLINE, PLUS, MUL, DIV, MUL_ADD, NEG, ABS, SQRT, EXP, LOG, FLOOR, MIN, MAX, LARGER, SETTLE,
    LT, LE, EQ, AND, OR, NOT, WHERE
};

#define EACH(value) for (int i = 0; i < BLOCK; i++) { double x = a[i], y = b[i]; (void)y; out[i] = (value); } break
#define TRUTH(test) EACH((x != x) | (y != y) ? NAN : (test) ? 1.0 : 0.0)

/* `out` is none of the arguments. Those that an operation does not take repeat the first. */
VECTORISED static void apply_operation(
    int operation, double *__restrict out,
    const double *__restrict a, const double *__restrict b, const double *__restrict c)
{
    switch (operation) {
    case PLUS: EACH(x + y);
    case MUL: EACH(x * y);
    case DIV: EACH(x / y);
    case MUL_ADD: EACH(x * y + c[i]);
    case NEG: EACH(-x);
    case ABS: EACH(fabs(x));
    case SQRT: EACH(sqrt(x));
    case EXP: EACH(full_exp(x));
    case LOG: EACH(full_log(x));
    case FLOOR: EACH(rounding_floor(x));
    case MIN: EACH((x < y) | (x != x) ? x : y);
    case MAX: EACH((x > y) | (x != x) ? x : y);
    case LARGER: EACH(fabs(x) > fabs(y) ? fabs(x) : fabs(y));
    case LT: TRUTH(x < y - rounding_slack(y));
    case LE: TRUTH(x <= y + rounding_slack(y));
    case EQ: TRUTH((x >= y - rounding_slack(y)) & (x <= y + rounding_slack(y)));
    case AND: TRUTH((x != 0) & (y != 0));
    case OR: TRUTH((x != 0) | (y != 0));
    case NOT: TRUTH(x == 0);
    case WHERE:
        for (int i = 0; i < BLOCK; i++) {
            double test = a[i], yes = b[i], no = c[i];
            out[i] = test != test ? test : test != 0 ? yes : no;
        }
        break;
    case SETTLE: {
        int64_t cancelled = 0;
        for (int i = 0; i < BLOCK; i++) {
            out[i] = a[i];
            cancelled |= fabs(a[i]) < ROUNDING_CANCELLED * b[i];
        }
        for (int i = 0; cancelled && i < BLOCK; i++)
            out[i] = rounding_settle(a[i], b[i]);
    }
    }
}

/* a * factor + c, or + shift if there is no c: the usual step between a score and a draw. */
VECTORISED static void scale_block(
    double *__restrict out, const double *__restrict a, double factor, const double *__restrict c, double shift)
{
    if (c)
        for (int i = 0; i < BLOCK; i++)
            out[i] = a[i] * factor + c[i];
    else
        for (int i = 0; i < BLOCK; i++)
            out[i] = a[i] * factor + shift;
}

VECTORISED static void fill_block(double *out, double value) {
    for (int i = 0; i < BLOCK; i++)
        out[i] = value;
}

#undef EACH
#undef TRUTH
#endif
