/* The solver as Python calls it, and under the names by which IPOPT calls HSL's MA27.
 *
 * IPOPT loads any library that has those four names. This one shares nothing else with MA27.
 */
#include <stdlib.h>
#include <string.h>

#include "kkt.h"

/* MUMPS takes at least this long for each entry of the matrix, in the units of `front_cost`. Below
 * that there is nothing to compare. Above it, the comparison costs less than one factorisation. */
static const double MUMPS_ENTRY_COST = 2e4;
/* MUMPS orders single unknowns. It then delays most multipliers until it reaches their states, so
 * it takes at least this many times what that order predicts. */
static const double MUMPS_DELAYS = 3;
/* Factors that are not accurate get a second chance, with no entry of L above 10. */
static const double SAFE_THRESHOLD = 0.1;

/* library.py has the same fields. */
typedef struct {
    /* Set by the caller: */
    const int *group, *level;
    int order, threads;
    int may_decline; /* whether to give way if MUMPS is predicted to be faster */
    /* Set here: */
    int status, factorisations, negative, delayed, fronts;
    double cost, entries;
    double threshold; /* the strictest at which factors have passed their test */
    Factors *factors;
} Solver;

EXPORTED void kkt_use_blas(Dgemm *product) { dgemm = product; }

EXPORTED void kkt_free(Solver *solver) {
    if (solver->factors) free_factors(solver->factors);
    solver->factors = NULL;
}

static bool is_valid(const Solver *solver, const Pattern *pattern) {
    bool valid = pattern->order == solver->order && pattern->order > 0;
    for (int k = 0; valid && k < pattern->order; k++) valid = solver->group[k] >= 0;
    for (int k = 0; valid && k < pattern->count; k++)
        valid = pattern->rows[k] >= 1 && pattern->rows[k] <= pattern->order &&
                pattern->columns[k] >= 1 && pattern->columns[k] <= pattern->order;
    return valid;
}

static bool mumps_is_cheaper(const Factors *factors, Memory *scratch) {
    const Pattern *pattern = &factors->pattern;
    if (factors->tree.cost < MUMPS_ENTRY_COST * pattern->count) return false;
    release_all(scratch);
    int *alone = allocate(scratch, pattern->order, sizeof(int));
    int *none = allocate(scratch, pattern->order, sizeof(int));
    for (int k = 0; k < pattern->order; k++) alone[k] = k;
    Tree other = build_tree(scratch, scratch, pattern, alone, none);
    return MUMPS_DELAYS * other.cost < factors->tree.cost;
}

static Status plan(Solver *solver, Memory *scratch) {
    Factors *factors = solver->factors;
    jmp_buf failure;
    factors->memory.failure = scratch->failure = &failure;
    if (setjmp(failure)) return NO_MEMORY;
    factors->tree = build_tree(&factors->memory, scratch, &factors->pattern, solver->group,
                               solver->level);
    factors->factors = allocate(&factors->memory, factors->tree.count, sizeof(Factor));
    choose_subtrees(factors);
    solver->fronts = factors->tree.count;
    solver->cost = factors->tree.cost;
    solver->entries = factors->tree.entries;
    return solver->may_decline && mumps_is_cheaper(factors, scratch) ? TOO_COSTLY : SUCCESS;
}

/* Prepare for matrices with this pattern, whose arrays must outlive the factorisations. */
EXPORTED int kkt_analyse(Solver *solver, int order, int count, const int *rows,
                         const int *columns) {
    Pattern pattern = {order, count, rows, columns};
    kkt_free(solver);
    if (!is_valid(solver, &pattern)) return solver->status = BAD_PATTERN;
    Factors *factors = solver->factors = calloc(1, sizeof(Factors));
    if (!factors) return solver->status = NO_MEMORY;
    pthread_mutex_init(&factors->lock, NULL);
    factors->pattern = pattern;
    factors->status = SINGULAR; /* there are no factors yet */
    factors->threads = solver->threads < 1              ? 1
                       : solver->threads > MOST_THREADS ? MOST_THREADS
                                                        : solver->threads;
    factors->idle = factors->threads - 1;
    Memory scratch = {0};
    solver->status = plan(solver, &scratch);
    release_all(&scratch);
    if (solver->status != SUCCESS) kkt_free(solver);
    return solver->status;
}

EXPORTED int kkt_factorise(Solver *solver, const double *values, double threshold) {
    Factors *factors = solver->factors;
    if (!factors) return solver->status;
    /* The first factors are tested. After that IPOPT tests the residual of each step, and raises
     * the threshold if that is too large. */
    bool doubted = threshold > solver->threshold;
    Status status = factorise(factors, values, threshold);
    if (status == SUCCESS) status = test_factors(factors, doubted);
    if (status == INACCURATE && (status = factorise(factors, values, SAFE_THRESHOLD)) == SUCCESS)
        status = test_factors(factors, true);
    if (status == SUCCESS && doubted) solver->threshold = threshold;
    solver->factorisations++;
    solver->negative = factors->negative;
    solver->delayed = factors->delayed;
    if (status > SINGULAR) kkt_free(solver);
    return solver->status = status;
}

EXPORTED void kkt_solve(Solver *solver, double *x) {
    if (!solver->factors || solver->factors->status != SUCCESS) return;
    rescale(solver->factors, x);
    substitute(solver->factors, x);
    rescale(solver->factors, x);
}

/* MA27's arguments have no place for a solver, so IPOPT gets the one that its thread was given. */
static _Thread_local Solver *current;

EXPORTED void kkt_serve(Solver *solver) { current = solver; }

/* The entries of MA27's INFO that IPOPT reads, and the values of its first. */
enum { FLAG = 0, NUMBERS_NEEDED = 4, INTEGERS_NEEDED = 5, NEGATIVE = 14, INFO_SIZE = 20 };
enum { MA27_SINGULAR = -5, MA27_FAILED = -1 };

#pragma GCC diagnostic ignored "-Wunused-parameter"

EXPORTED void ma27id_(int *icntl, double *cntl) {}

/* IPOPT calls this again whenever it enters its restoration phase. */
EXPORTED void ma27ad_(int *order, int *count, const int *rows, const int *columns, int *iw,
                      int *liw, int *ikeep, int *iw1, int *steps, int *flag, int *icntl,
                      double *cntl, int *info, double *operations) {
    memset(info, 0, INFO_SIZE * sizeof(int));
    info[NUMBERS_NEEDED] = info[INTEGERS_NEEDED] = *steps = 1;
    if (current && current->status <= SINGULAR) kkt_analyse(current, *order, *count, rows, columns);
}

EXPORTED void ma27bd_(int *order, int *count, const int *rows, const int *columns, double *values,
                      int *la, int *iw, int *liw, int *ikeep, int *steps, int *largest_front,
                      int *iw1, int *icntl, double *cntl, int *info) {
    memset(info, 0, INFO_SIZE * sizeof(int));
    *largest_front = 1;
    int status = current ? kkt_factorise(current, values, cntl[0]) : BAD_PATTERN;
    info[FLAG] = status == SUCCESS ? 0 : status == SINGULAR ? MA27_SINGULAR : MA27_FAILED;
    info[NEGATIVE] = current ? current->negative : 0;
}

EXPORTED void ma27cd_(int *order, double *values, int *la, int *iw, int *liw, double *w,
                      int *largest_front, double *x, int *iw1, int *steps, int *icntl, int *info) {
    if (current) kkt_solve(current, x);
}
