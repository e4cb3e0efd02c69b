/* Factorise the whole matrix: assemble each front from its entries and its children's updates. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kkt.h"

/* A factorisation of this cost takes about half a millisecond, ten times as long as a thread takes
 * to start. */
static const double WORTH_THREADS = 1.5e7;
/* The matrix is equilibrated if delayed pivots add this many times the predicted cost. */
static const double EXCESS_TO_SCALE = 1;
/* The groups do not suit it if they then still add this many times that cost, and also more than
 * the second number, which is about a second's work. */
static const double MOST_EXCESS = 30, HARMLESS_EXCESS = 3e10;

bool make_room(Workspace *workspace, size_t count) {
    if (count <= workspace->room) return true;
    free(workspace->numbers);
    workspace->numbers = calloc(2 * count, sizeof(double));
    workspace->room = workspace->numbers ? 2 * count : 0;
    return workspace->numbers;
}

/* Updates are reused, because fresh memory costs more to map than to fill. */
static int size_class(const Factor *factor) {
    size_t border = factor->size - factor->summed;
    int power = 0;
    while ((size_t)1 << power < border * border) power++;
    return power;
}

static bool take_update(Factors *factors, Factor *factor) {
    int power = size_class(factor);
    pthread_mutex_lock(&factors->lock);
    void **block = factors->spare[power];
    if (block) factors->spare[power] = *block;
    pthread_mutex_unlock(&factors->lock);
    factor->update = block ? (double *)block : malloc(sizeof(double) << power);
    return factor->update;
}

static void return_update(Factors *factors, Factor *factor) {
    if (!factor->update) return;
    int power = size_class(factor);
    pthread_mutex_lock(&factors->lock);
    *(void **)factor->update = factors->spare[power];
    factors->spare[power] = factor->update;
    pthread_mutex_unlock(&factors->lock);
    factor->update = NULL;
}

/* Size a factor for `delayed` more rows than its front has, and put the matrix's entries in. */
static bool start_factor(Factor *factor, const Front *front, int delayed, const double *values) {
    size_t summed = factor->summed = delayed + front->own;
    size_t size = factor->size = factor->summed + front->border;
    if (factor->summed > factor->room) {
        free(factor->panel);
        factor->room = 0;
        factor->panel = malloc((size * summed + 2 * summed + size) * sizeof(double) +
                               size * sizeof(int));
        if (!factor->panel) return false;
        factor->room = factor->summed;
    }
    factor->inverse = factor->panel + size * summed;
    factor->carried = factor->inverse + 2 * summed;
    factor->rows = (int *)(factor->carried + size);
    memcpy(factor->rows + delayed, front->unknowns, (size - delayed) * sizeof(int));
    memset(factor->panel, 0, size * summed * sizeof(double));
    double *corner = factor->panel + delayed + delayed * size;
    for (const Entry *e = front->entries; e < front->entries + front->entry_count; e++)
        corner[e->row + e->column * size] += values[e->source];
    return true;
}

/* Copy the rows that a child has delayed to its parent's, from row `first` on. */
static void adopt_delayed(Factor *parent, int first, int delayed, const Factor *child,
                          const Front *front) {
    for (int j = child->pivots; j < child->summed; j++, first++) {
        const double *from = child->panel + (size_t)j * child->size;
        double *to = parent->panel + (size_t)first * parent->size;
        parent->rows[first] = child->rows[j];
        memcpy(to + first, from + j, (child->summed - j) * sizeof(double));
        for (int i = 0; i < front->border; i++)
            to[delayed + front->in_parent[i]] = from[child->summed + i];
    }
}

/* Add the columns of a child's update that fall from `first` to before `end` among the parent's
 * unknowns. Entry (first, first) of those is at `corner`. */
static void add_update(double *corner, size_t lead, int first, int end, const Factor *child,
                       const Front *front) {
    const int *place = front->in_parent;
    for (int j = 0; j < front->border && place[j] < end; j++) {
        if (place[j] < first) continue;
        const double *restrict from = child->update + (size_t)j * front->border;
        double *restrict to = corner + (place[j] - first) * lead;
        for (int i = j; i < front->border; i++) to[place[i] - first] += from[i];
    }
}

static Status factorise_front(Factors *factors, int f, Workspace *workspace) {
    const Front *fronts = factors->tree.fronts, *front = &fronts[f];
    Factor *all = factors->factors, *factor = &all[f];
    int delayed = 0, own = front->own, border = front->border;
    for (int c = front->child; c >= 0; c = fronts[c].sibling)
        delayed += all[c].summed - all[c].pivots;
    if (delayed) {
        double excess = factors->excess +=
            (long long)(front_cost(own + delayed, border) - front_cost(own, border));
        if (!factors->badly_scaled && excess > EXCESS_TO_SCALE * factors->tree.cost)
            return TOO_COSTLY;
        if (excess > HARMLESS_EXCESS && excess > MOST_EXCESS * factors->tree.cost)
            return TOO_COSTLY;
    }
    if (!start_factor(factor, front, delayed, factors->values) ||
        !make_room(workspace, (size_t)factor->size * (factor->summed + 2)))
        return NO_MEMORY;
    double *corner = factor->panel + delayed + (size_t)delayed * factor->size;
    for (int c = front->child, first = 0; c >= 0; c = fronts[c].sibling) {
        adopt_delayed(factor, first, delayed, &all[c], &fronts[c]);
        first += all[c].summed - all[c].pivots;
        add_update(corner, factor->size, 0, own, &all[c], &fronts[c]);
    }
    if (eliminate(factor, workspace->numbers, factors->threshold, &factors->idle) == SINGULAR)
        return SINGULAR;
    if (border) {
        if (!take_update(factors, factor)) return NO_MEMORY;
        form_update(factor, workspace->numbers, &factors->idle);
    }
    for (int c = front->child; c >= 0; c = fronts[c].sibling) {
        add_update(factor->update, border, own, own + border, &all[c], &fronts[c]);
        return_update(factors, &all[c]);
    }
    return front->parent < 0 && factor->pivots < factor->summed ? SINGULAR : SUCCESS;
}

static void visit_front(Factors *factors, int front, int worker, void *data) {
    (void)data;
    if (factors->status != SUCCESS) return;
    Status status = factorise_front(factors, front, &factors->workspaces[worker]);
    if (status != SUCCESS) factors->status = status;
}

VECTORISED static bool all_finite(const double *values, int count) {
    double zero = 0;
#pragma omp simd reduction(+ : zero)
    for (int k = 0; k < count; k++) zero += 0 * values[k];
    return zero == 0;
}

Status factorise(Factors *factors, const double *values, double threshold) {
    if (!all_finite(values, factors->pattern.count)) return factors->status = SINGULAR;
    factors->values = values;
    if (factors->badly_scaled && !equilibrate(factors, values)) return factors->status = NO_MEMORY;
    factors->threshold = threshold;
    factors->status = SUCCESS;
    factors->excess = 0;
    upwards(factors, factors->tree.cost > WORTH_THREADS, visit_front, NULL);
    factors->negative = factors->delayed = 0;
    factors->weakest = INFINITY;
    size_t largest = 0;
    for (int f = 0; f < factors->tree.count; f++) {
        Factor *factor = &factors->factors[f];
        return_update(factors, factor); /* a failure leaves some behind */
        factors->negative += factor->negative;
        factors->delayed += factor->summed - factor->pivots;
        if (factor->weakest < factors->weakest) factors->weakest = factor->weakest;
        if ((size_t)factor->size > largest) largest = factor->size;
    }
    /* Which thread fails first is a matter of chance, so either failure leads to scaling. */
    if (factors->status != SUCCESS && !factors->badly_scaled) {
        factors->badly_scaled = true;
        return factorise(factors, values, threshold);
    }
    /* Any thread may get any front in a solve, which has no way to report a failure. */
    for (int worker = 0; worker < factors->threads; worker++)
        if (!make_room(&factors->workspaces[worker], largest)) factors->status = NO_MEMORY;
    return factors->status;
}

void free_factors(Factors *factors) {
    for (int f = 0; factors->factors && f < factors->tree.count; f++)
        free(factors->factors[f].panel);
    for (int worker = 0; worker < MOST_THREADS; worker++) free(factors->workspaces[worker].numbers);
    for (int power = 0; power < SIZE_CLASSES; power++)
        for (void **block; (block = factors->spare[power]); free(block))
            factors->spare[power] = *block;
    free(factors->scales);
    release_all(&factors->memory);
    pthread_mutex_destroy(&factors->lock);
    free(factors);
}
