/* The standard normal's upper tail and density for a run of scores, in a form that compilers vectorise.
   libm's erfc and exp take one number at a time. The relative error is under 1e-12. */
#ifndef PYDDBP_NORMAL_TAILS_H
#define PYDDBP_NORMAL_TAILS_H
#include <stddef.h>

#include "exponentials.h"

/* Chebyshev's interpolant of (z + 5) * tail(z) * exp(z * z / 2), in powers of (z - 5) / (z + 5). */
static const double TAIL_SERIES[20] = {
    0.7691930497500638, -0.6653825028900482, 0.49530561596981826, -0.3135331566720078,
    0.16502036617667135, -0.06911863868654541, 0.020795066704627312, -0.0029933770277125525,
    -0.0007978687080182191, 0.0005449008897714244, -5.937830412790358e-05, -4.9770445817600555e-05,
    1.6685723644159556e-05, 4.000110259654764e-06, -2.76989073057621e-06, -3.648007886821342e-07,
    4.224718373617896e-07, 6.352710704115601e-08, -4.9941735564669495e-08, -1.4052166710931224e-08,
};

/* Scores lie in [0, 37]: further out, the results would underflow. */
VECTORISED static void normal_tails(ptrdiff_t count, const double *scores, double *tails, double *heights) {
    for (ptrdiff_t i = 0; i < count; i++) {
        double score = scores[i], bell = plain_exp(-0.5 * score * score);
        double inverse = 1.0 / (score + 5.0), t = (score - 5.0) * inverse, t2 = t * t, t4 = t2 * t2, t8 = t4 * t4;
        double ratio = four_terms(TAIL_SERIES, t, t2) + t4 * four_terms(TAIL_SERIES + 4, t, t2)
                       + t8 * (four_terms(TAIL_SERIES + 8, t, t2) + t4 * four_terms(TAIL_SERIES + 12, t, t2)
                               + t8 * four_terms(TAIL_SERIES + 16, t, t2));
        tails[i] = ratio * inverse * bell;
        heights[i] = 0.3989422804014327 * bell;
    }
}

#endif
