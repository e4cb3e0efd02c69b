/* Solve L D L' x = b with the factors: up the tree for L and D, and down it for L'. */
#include <string.h>

#include "kkt.h"

/* With this many entries in L, a pass takes several times as long as a thread takes to start. */
static const double WORTH_THREADS = 5e5;
/* The pivots are taken this many at a time, so that the rows below are read less often. */
enum { TOGETHER = 4 };

/* What a front adds to the rows of its border is carried to its parent, and is not written to x.
 * So no two threads write to one place, and the sums are always taken in the same order. */
static void forward(Factors *factors, int f, int worker, void *data) {
    const Front *fronts = factors->tree.fronts, *front = &fronts[f];
    const Factor *factor = &factors->factors[f];
    const int size = factor->size, summed = factor->summed, pivots = factor->pivots;
    double *x = data, *y = factor->carried;
    (void)worker;
    memset(y + summed, 0, front->border * sizeof(double));
    for (int c = front->child; c >= 0; c = fronts[c].sibling) {
        const double *carried = factors->factors[c].carried + factors->factors[c].summed;
        const int *place = fronts[c].in_parent;
        int i = 0;
        for (; i < fronts[c].border && place[i] < front->own; i++)
            x[front->unknowns[place[i]]] += carried[i];
        for (; i < fronts[c].border; i++) y[summed - front->own + place[i]] += carried[i];
    }
    for (int i = 0; i < summed; i++) y[i] = x[factor->rows[i]];
    for (int first = 0; first < pivots; first += TOGETHER) {
        int end = first + TOGETHER < pivots ? first + TOGETHER : pivots;
        for (int j = first; j < end; j++)
            for (int i = j + 1; i < end; i++) y[i] -= factor->panel[i + (size_t)j * size] * y[j];
        subtract_columns(size - end, end - first, factor->panel + end + (size_t)first * size, size,
                         y + first, 1, y + end);
    }
    const double *inverse = factor->inverse;
    for (int i = 0; i < pivots; i++) {
        double value = inverse[2 * i] * y[i];
        if (i > 0) value += inverse[2 * i - 1] * y[i - 1];
        if (i + 1 < pivots) value += inverse[2 * i + 1] * y[i + 1];
        x[factor->rows[i]] = value;
    }
    for (int i = pivots; i < summed; i++) x[factor->rows[i]] = y[i];
}

VECTORISED static void backward(Factors *factors, int f, int worker, void *data) {
    const Factor *factor = &factors->factors[f];
    const int size = factor->size;
    double *x = data, *y = factors->workspaces[worker].numbers;
    for (int i = 0; i < size; i++) y[i] = x[factor->rows[i]];
    for (int end = factor->pivots; end > 0;) {
        int first = end >= TOGETHER ? end - TOGETHER : 0, below = end;
        if (end - first == TOGETHER) {
            const double *l = factor->panel + (size_t)first * size;
            const double *m = l + size, *n = m + size, *o = n + size;
            double a = 0, b = 0, c = 0, d = 0;
#pragma omp simd reduction(+ : a, b, c, d)
            for (int i = end; i < size; i++) {
                a += l[i] * y[i];
                b += m[i] * y[i];
                c += n[i] * y[i];
                d += o[i] * y[i];
            }
            y[first] -= a, y[first + 1] -= b, y[first + 2] -= c, y[first + 3] -= d;
        } else {
            below = size;
        }
        for (int j = end - 1; j >= first; j--) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int i = j + 1; i < below; i++) sum += factor->panel[i + (size_t)j * size] * y[i];
            x[factor->rows[j]] = y[j] -= sum;
        }
        end = first;
    }
}

void substitute(Factors *factors, double *x) {
    bool parallel = factors->tree.entries > WORTH_THREADS;
    upwards(factors, parallel, forward, x);
    downwards(factors, parallel, backward, x);
}
