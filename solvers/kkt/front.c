/* Factorise one dense front, with pivots of order 1 and 2 from its fully summed rows.
 *
 * LAPACK's dsytrf would not do: it must eliminate every row that it is given, and it does not see
 * the border. A row with no stable pivot here, such as that of a state on its limit, has to be
 * delayed to the parent. Otherwise this works as dsytrf does. A column is brought up to date only
 * when it is tried as a pivot, and after each block of pivots one matrix product updates the rest.
 */
#include <math.h>
#include <string.h>

#include "kkt.h"

Dgemm *dgemm;

/* The pivots of one block. Their columns should stay in the processor's nearest caches. */
enum { BLOCK = 24 };
/* A front that has a parent gives up after this many failed tries for each of its rows. */
enum { FAILURES_A_ROW = 3 };
/* A triangle is updated in strips of columns within these widths, and about this many of them.
 * Narrow strips waste less above the diagonal, and wide ones make faster products. */
enum { NARROWEST = 32, WIDEST = 192, STRIPS = 4 };
/* Below the first number of multiplications, calling BLAS costs more than it saves. Above the
 * second, starting a thread does not. */
static const double WORTH_BLAS = 4e3, WORTH_THREADS = 1e7;
/* A diagonal entry is taken with no search if it is this share of the largest fully summed one. */
static const double GOOD_ENOUGH = 0.1;
/* A determinant below this share of its terms has lost digits. A single pivot is then as good. */
static const double CANCELLED = 0.5;

/* y[first...] -= the weighted columns, for `fours` times four rows, which stay in registers. */
INLINED void subtract_rows(int first, const int fours, int count, const double *const *columns,
                           const double *weights, double *y) {
    Four sums[4];
    for (int r = 0; r < fours; r++) sums[r] = ((Four *)(y + first))[r];
    for (int j = 0; j < count; j++)
        for (int r = 0; r < fours; r++)
            sums[r] -= weights[j] * ((const Four *)(columns[j] + first))[r];
    for (int r = 0; r < fours; r++) ((Four *)(y + first))[r] = sums[r];
}

VECTORISED void subtract_columns(int rows, int columns, const double *a, size_t lead,
                                 const double *x, size_t step, double *y) {
    for (int j = 0; j < columns;) {
        /* Zeros in x, which are common, are skipped. */
        const double *used[BLOCK];
        double weights[BLOCK];
        int count = 0, i = 0;
        for (; j < columns && count < BLOCK; j++) {
            used[count] = a + j * lead;
            weights[count] = x[j * step];
            count += weights[count] != 0;
        }
        if (!count) return;
        for (; i + 16 <= rows; i += 16) subtract_rows(i, 4, count, used, weights, y);
        if (rows & 8) subtract_rows(i, 2, count, used, weights, y), i += 8;
        if (rows & 4) subtract_rows(i, 1, count, used, weights, y), i += 4;
        for (; i < rows; i++) {
            double sum = y[i];
            for (int k = 0; k < count; k++) sum -= weights[k] * used[k][i];
            y[i] = sum;
        }
    }
}

/* The lower trapezoid of C = kept * C - L W', where C is `rows` x `columns`. `kept` is 0 or 1. */
typedef struct {
    int rows, columns, inner, lead, c_lead, strip;
    const double *l, *w;
    double kept, *c;
} Product;

static void multiply_strip(void *data, int index, int worker) {
    (void)worker;
    const Product *p = data;
    int first = index * p->strip, rows = p->rows - first;
    int columns = p->columns - first < p->strip ? p->columns - first : p->strip;
    dgemm("N", "T", &rows, &columns, &p->inner, &(double){-1}, p->l + first, &p->lead, p->w + first,
          &p->lead, &p->kept, p->c + first + (size_t)first * p->c_lead, &p->c_lead);
}

static void multiply(Product p, atomic_int *idle) {
    double size = (double)p.rows * p.columns * p.inner;
    if (size < WORTH_BLAS) {
        for (int j = 0; j < p.columns; j++) {
            double *column = p.c + j + (size_t)j * p.c_lead;
            if (!p.kept) memset(column, 0, (p.rows - j) * sizeof(double));
            subtract_columns(p.rows - j, p.inner, p.l + j, p.lead, p.w + j, p.lead, column);
        }
        return;
    }
    p.strip = (p.rows / STRIPS + 7) / 8 * 8;
    p.strip = p.strip < NARROWEST ? NARROWEST : p.strip > WIDEST ? WIDEST : p.strip;
    share(size > WORTH_THREADS ? idle : NULL, (p.columns + p.strip - 1) / p.strip, multiply_strip,
          &p);
}

/* Column k of `work` is column k of L D. The pivots from `block` on have not yet been subtracted
 * from the columns after them. */
typedef struct {
    Factor *factor;
    double *work;
    int block;
} Elimination;

static void finish_block(Elimination *e, atomic_int *idle) {
    Factor *f = e->factor;
    size_t k = f->pivots, corner = k + (size_t)e->block * f->size;
    if (f->pivots > e->block && f->pivots < f->summed)
        multiply((Product){.rows = f->size - f->pivots, .columns = f->summed - f->pivots,
                           .inner = f->pivots - e->block, .lead = f->size, .c_lead = f->size,
                           .l = f->panel + corner, .w = e->work + corner, .kept = 1,
                           .c = f->panel + k + k * f->size},
                 idle);
    e->block = f->pivots;
}

/* Put column j of what is left to factorise in `column`, and give its diagonal entry. A zero takes
 * that entry's place, so that the column's largest entry is one off the diagonal. */
static double current_column(const Elimination *e, int j, double *column) {
    const Factor *f = e->factor;
    size_t size = f->size, block = e->block * size;
    int k = f->pivots;
    for (int i = k; i < j; i++) column[i] = f->panel[j + i * size];
    memcpy(column + j, f->panel + j + j * size, (size - j) * sizeof(double));
    subtract_columns(f->size - k, k - e->block, f->panel + k + block, size, e->work + j + block,
                     size, column + k);
    double diagonal = column[j];
    column[j] = 0;
    return diagonal;
}

static inline double larger(double a, double b) { return a > b ? a : b; }

INLINED double largest(const double *column, int first, int end) {
    double most = 0;
#pragma omp simd reduction(max : most)
    for (int i = first; i < end; i++) most = larger(most, fabs(column[i]));
    return most;
}

static inline void swap(double *a, double *b) {
    double kept = *a;
    *a = *b;
    *b = kept;
}

/* Move row and column `from` up to `to`, and those that were there down. Column `to` of the panel
 * is left as it was, as L is about to overwrite it. */
static void bring_forward(Elimination *e, int from, int to) {
    if (from == to) return;
    Factor *f = e->factor;
    size_t size = f->size;
    double *a = f->panel;
    int row = f->rows[from];
    f->rows[from] = f->rows[to];
    f->rows[to] = row;
    for (int j = 0; j < f->pivots; j++) swap(a + from + j * size, a + to + j * size);
    for (int j = e->block; j < f->pivots + 2; j++)
        swap(e->work + from + j * size, e->work + to + j * size);
    a[from + from * size] = a[to + to * size];
    for (int i = to + 1; i < from; i++) a[from + i * size] = a[i + to * size];
    memcpy(a + from + 1 + from * size, a + from + 1 + to * size,
           (size - from - 1) * sizeof(double));
}

/* Eliminate row j, whose column is next in `work`. */
INLINED void pivot_on_one(Elimination *e, int j, double diagonal) {
    Factor *f = e->factor;
    int k = f->pivots;
    bring_forward(e, j, k);
    double *l = f->panel + (size_t)k * f->size, inverse = 1 / diagonal;
    const double *w = e->work + (size_t)k * f->size;
#pragma omp simd
    for (int i = k + 1; i < f->size; i++) l[i] = w[i] * inverse;
    f->inverse[2 * k] = inverse;
    f->inverse[2 * k + 1] = 0;
    f->negative += diagonal < 0;
    if (fabs(diagonal) < f->weakest) f->weakest = fabs(diagonal);
    f->pivots++;
}

/* Eliminate rows j and r, whose columns are next in `work`, with the pivot [a b; b c]. */
INLINED void pivot_on_two(Elimination *e, int j, int r, double a, double b, double c) {
    Factor *f = e->factor;
    int k = f->pivots;
    bring_forward(e, j, k);
    bring_forward(e, r == k ? j : r, k + 1);
    double determinant = a * c - b * b, p = c / determinant, q = -b / determinant;
    double s = a / determinant, *l1 = f->panel + (size_t)k * f->size, *l2 = l1 + f->size;
    const double *w1 = e->work + (size_t)k * f->size, *w2 = w1 + f->size;
#pragma omp simd
    for (int i = k + 2; i < f->size; i++) {
        l1[i] = w1[i] * p + w2[i] * q;
        l2[i] = w1[i] * q + w2[i] * s;
    }
    l1[k + 1] = 0;
    memcpy(f->inverse + 2 * k, (double[]){p, q, s, 0}, 4 * sizeof(double));
    f->negative += determinant < 0 ? 1 : 2 * (a < 0);
    double least = fabs(determinant) / larger(fabs(b), larger(fabs(a), fabs(c)));
    if (least < f->weakest) f->weakest = least;
    f->pivots += 2;
}

/* Try row j alone, the row r of its largest fully summed entry alone, and the two together. Take
 * the one with the least entries in L, unless even those exceed `limit`. */
VECTORISED static Status try_pivot(Elimination *e, int j, double limit) {
    Factor *f = e->factor;
    int k = f->pivots, r = k;
    double *first = e->work + (size_t)k * f->size, *second = first + f->size;
    double a = current_column(e, j, first);
    double inside = largest(first, k, f->summed), outside = largest(first, f->summed, f->size);
    if (a == 0 && inside == 0 && outside == 0) return SINGULAR;
    double by_j = larger(inside, outside) / fabs(a);
    if (inside == 0 || (fabs(a) >= GOOD_ENOUGH * inside && by_j <= limit)) {
        if (by_j <= limit) pivot_on_one(e, j, a);
        return SUCCESS;
    }
    while (r < f->summed && fabs(first[r]) != inside) r++;
    if (r == f->summed || r == j) return SINGULAR; /* only an overflow can cause this */
    double b = first[r], c = current_column(e, r, second);
    first[r] = second[j] = 0;
    double rest_j = larger(largest(first, k, f->summed), outside);
    double rest_r = largest(second, k, f->size), determinant = fabs(a * c - b * b);
    first[r] = second[j] = b;
    double by_r = larger(rest_r, inside) / fabs(c), by_both = INFINITY;
    if (determinant > CANCELLED * larger(fabs(a * c), b * b))
        by_both = larger(fabs(c) * rest_j + inside * rest_r, inside * rest_j + fabs(a) * rest_r) /
                  determinant;
    if (by_both <= limit && by_both <= by_j && by_both <= by_r) {
        pivot_on_two(e, j, r, a, b, c);
    } else if (by_j <= limit && by_j <= by_r) {
        pivot_on_one(e, j, a);
    } else if (by_r <= limit) {
        memcpy(first + k, second + k, (f->size - k) * sizeof(double));
        pivot_on_one(e, r, c);
    }
    return SUCCESS;
}

Status eliminate(Factor *f, double *work, double threshold, atomic_int *idle) {
    Elimination e = {f, work, 0};
    f->pivots = f->negative = 0;
    f->weakest = INFINITY;
    /* The rows are tried in turn, until each that is left has failed since the last success. */
    long spare = f->size > f->summed ? FAILURES_A_ROW * (long)f->summed : LONG_MAX;
    for (int j = 0, failures = 0; failures < f->summed - f->pivots && spare > 0; j++) {
        int before = f->pivots;
        if (j < before || j >= f->summed) j = before;
        if (try_pivot(&e, j, 1 / threshold) == SINGULAR) return SINGULAR;
        failures = f->pivots > before ? 0 : failures + 1;
        spare -= failures > 0;
        if (f->pivots - e.block >= BLOCK) finish_block(&e, idle);
    }
    finish_block(&e, idle);
    return SUCCESS;
}

void form_update(Factor *f, const double *work, atomic_int *idle) {
    int border = f->size - f->summed;
    multiply((Product){.rows = border, .columns = border, .inner = f->pivots, .lead = f->size,
                       .c_lead = border, .l = f->panel + f->summed, .w = work + f->summed,
                       .kept = 0, .c = f->update},
             idle);
}
