/* Test a factorisation by solving a system with it.
 *
 * A small residual shows that the factors, and so their inertia, are those of a nearby matrix. The
 * pivots cannot tell a matrix that is singular but for rounding from one that is only badly scaled,
 * but iterative refinement can: it converges for the second kind alone.
 */
#include <math.h>
#include <stdlib.h>

#include "kkt.h"

/* The NLP is scaled to entries of order 1, so a pivot below this may be nothing but rounding. */
static const double SUSPECT = 1e-10;
/* The residual may be this share of the terms of the equations. That is half of the digits,
 * from which one step of refinement recovers the rest. */
static const double BACKWARD_ERROR = 1e-8;
/* The matrix is singular if that step changes the solution by this share. */
static const double NO_DIGITS = 0.1;

static double magnitude(const double *x, int count) {
    double sum = 0;
    for (int k = 0; k < count; k++) sum += fabs(x[k]);
    return sum;
}

Status test_factors(Factors *factors, bool doubted) {
    const Pattern *pattern = &factors->pattern;
    if (!doubted && factors->weakest >= SUSPECT) return SUCCESS;
    double *x = malloc(2 * sizeof(double) * pattern->order), terms = 0;
    if (!x) return NO_MEMORY;
    double *residual = x + pattern->order;
    /* No combination of dependent rows is likely to cancel this irregular right-hand side. */
    for (int k = 0; k < pattern->order; k++)
        x[k] = residual[k] = 1 + (k * 40503u % 65521) / 65521.0;
    substitute(factors, x);
    for (int k = 0; k < pattern->count; k++) {
        int i = pattern->rows[k] - 1, j = pattern->columns[k] - 1;
        double below = factors->values[k] * x[j], above = i == j ? 0 : factors->values[k] * x[i];
        residual[i] -= below;
        residual[j] -= above;
        terms += fabs(below) + fabs(above);
    }
    Status status = SUCCESS;
    if (!isfinite(terms)) {
        status = SINGULAR;
    } else if (magnitude(residual, pattern->order) > BACKWARD_ERROR * terms) {
        status = INACCURATE;
    } else if (factors->weakest < SUSPECT) {
        substitute(factors, residual);
        if (!(magnitude(residual, pattern->order) < NO_DIGITS * magnitude(x, pattern->order)))
            status = SINGULAR;
    }
    free(x);
    return status;
}
