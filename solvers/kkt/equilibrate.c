/* Scale the matrix to S K S, in which every row's largest entry is near 1.
 *
 * The NLP is scaled already, so this is seldom needed. But far from a solution the Hessian can grow
 * by many orders of magnitude. No pivot of a multiplier then looks stable, and all are delayed.
 */
#include <math.h>
#include <stdlib.h>

#include "kkt.h"

/* Each pass divides the rows and columns by the roots of their largest entries, as Ruiz proposed.
 * That halves the logarithm of what is left, so this many leave a factor of 2 from 1e20. */
enum { PASSES = 6 };

bool equilibrate(Factors *factors, const double *values) {
    const Pattern *pattern = &factors->pattern;
    if (!factors->scales)
        factors->scales = malloc((2 * (size_t)pattern->order + pattern->count) * sizeof(double));
    if (!factors->scales) return false;
    double *scales = factors->scales, *largest = scales + pattern->order;
    double *scaled = largest + pattern->order;
    for (int k = 0; k < pattern->order; k++) scales[k] = 1;
    for (int pass = 0;; pass++) {
        for (int k = 0; k < pattern->order; k++) largest[k] = 0;
        for (int k = 0; k < pattern->count; k++) {
            int i = pattern->rows[k] - 1, j = pattern->columns[k] - 1;
            double size = fabs(scaled[k] = values[k] * scales[i] * scales[j]);
            largest[i] = size > largest[i] ? size : largest[i];
            largest[j] = size > largest[j] ? size : largest[j];
        }
        if (pass == PASSES) break;
        for (int k = 0; k < pattern->order; k++)
            if (largest[k] > 0) scales[k] /= sqrt(largest[k]);
    }
    factors->values = scaled;
    return true;
}

void rescale(const Factors *factors, double *x) {
    for (int k = 0; factors->scales && k < factors->pattern.order; k++) x[k] *= factors->scales[k];
}
