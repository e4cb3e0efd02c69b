/* A solver for the symmetric indefinite KKT systems of optimal control.
 *
 * It computes P K P' = L D L', where D has blocks of order 1 and 2, by the multifrontal method.
 * The caller puts each unknown in a group, such as one state's values on one mesh interval with
 * the multipliers of their defects. A group is eliminated as a whole, so each multiplier finds its
 * state as a pivot. Each group also has a level, and lower levels go first. Groups and levels
 * affect only the speed: any of them give the right answer.
 *
 *   ordering.c    the order of the groups
 *   tree.c        the tree of dense fronts that this order gives
 *   front.c       the factorisation of one front
 *   factorise.c   the factorisation of the whole matrix
 *   substitute.c  solutions from the factors
 *   equilibrate.c scaling, for a matrix that needs it
 *   trust.c       tests of the factors' accuracy and rank
 *   solver.c      what Python and IPOPT call
 */
#ifndef OCPKIT_KKT_H
#define OCPKIT_KKT_H

#include <pthread.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

#include "../../support/native/compiler.h"

/* library.py has the same numbers. */
typedef enum { SUCCESS, SINGULAR, TOO_COSTLY, NO_MEMORY, BAD_PATTERN, INACCURATE } Status;

/* The positions of a matrix's entries, counted from 1 as IPOPT does. Each lies in either triangle,
 * and repeated ones add up. */
typedef struct {
    int order, count;
    const int *rows, *columns;
} Pattern;

/* memory.c: blocks that are freed together. A failed allocation jumps to `failure`. */

typedef struct Block Block;
typedef struct {
    Block *newest;
    jmp_buf *failure;
} Memory;

typedef struct {
    int *items;
    int count, room;
} List;

void *allocate(Memory *memory, size_t count, size_t size); /* filled with zeros */
void release(Memory *memory, void *block);
void release_all(Memory *memory);
void reserve(Memory *memory, List *list, int room);
void clear(Memory *memory, List *list);

static inline void append(Memory *memory, List *list, int item) {
    if (list->count == list->room) reserve(memory, list, 2 * list->room + 8);
    list->items[list->count++] = item;
}

/* ordering.c */

/* Give each of the groups its place in the order of elimination. */
int *order_groups(Memory *memory, const Pattern *pattern, const int *group, int groups,
                  const int *level);

/* tree.c */

/* An entry of the matrix: its index among the values, and its place in its front. */
typedef struct {
    int source, row, column;
} Entry;

/* A dense matrix in which `own` unknowns are eliminated. That changes the equations of the
 * `border` unknowns, which belong to its ancestors. Children come before their parents. */
typedef struct {
    int parent, child, sibling; /* -1 for none */
    int first;                  /* the subtree is the fronts from `first` to this one */
    int own, border;
    int *unknowns;  /* its own, and then the border's */
    int *in_parent; /* where each of the border is among the parent's unknowns, ascending */
    Entry *entries;
    int entry_count;
    double cost; /* of the whole subtree */
} Front;

typedef struct {
    Front *fronts;
    int count;
    double cost;    /* of a factorisation and its solves, in floating-point operations */
    double entries; /* of L */
} Tree;

double front_cost(double pivots, double border);
/* The tree is put in `kept`. `scratch` holds what is no longer needed afterwards. */
Tree build_tree(Memory *kept, Memory *scratch, const Pattern *pattern, const int *group,
                const int *level);

/* threads.c */

/* Call job(data, index, worker) for each index below `count`, in ascending order of their starts.
 * Threads are borrowed from the `idle` ones, and `worker` numbers them from 0, the caller. */
typedef void Job(void *data, int index, int worker);
void share(atomic_int *idle, int count, Job *job, void *data);
enum { MOST_THREADS = 8 };

/* front.c */

typedef void Dgemm(const char *, const char *, const int *, const int *, const int *,
                   const double *, const double *, const int *, const double *, const int *,
                   const double *, double *, const int *);
extern Dgemm *dgemm; /* BLAS's matrix product, which Python supplies */

/* The factors of a front. Its first `summed` rows have all their contributions: they are those
 * that its children could not eliminate, and its own. The first `pivots` of them are eliminated. */
typedef struct {
    int size, summed, pivots;
    int *rows;       /* the unknown of each row */
    double *panel;   /* size x summed, by columns: L, and then the columns left for the parent */
    double *inverse; /* of D: for each pivot, the diagonal entry and the one below it */
    double *update;  /* border x border: what the parent has to add */
    double *carried; /* the same for a right-hand side */
    int room;        /* the largest `summed` that these arrays can hold */
    int negative;    /* how many eigenvalues of D are */
    double weakest;  /* about the least magnitude of an eigenvalue of D */
} Factor;

/* `work` has room for size x (summed + 2) numbers. No entry of L will exceed 1 / threshold. */
Status eliminate(Factor *factor, double *work, double threshold, atomic_int *idle);
/* Set `update` to minus the border's part of L D L', given the `work` that `eliminate` left. */
void form_update(Factor *factor, const double *work, atomic_int *idle);
/* y -= A x, for a matrix A of `rows` x `columns`. The entries of x are `step` apart. */
void subtract_columns(int rows, int columns, const double *a, size_t lead, const double *x,
                      size_t step, double *y);

/* factorise.c and substitute.c */

typedef struct {
    double *numbers;
    size_t room;
} Workspace;

enum { SIZE_CLASSES = 64 };

typedef struct {
    Memory memory;
    Pattern pattern;
    Tree tree;
    Factor *factors;
    List subtrees;       /* the roots of the subtrees that one thread takes whole */
    atomic_int *waiting; /* for each front above those, how many of its children are unfinished */
    int threads;
    atomic_int idle;
    Workspace workspaces[MOST_THREADS];
    void *spare[SIZE_CLASSES]; /* updates that are free for reuse, by the logarithm of their size */
    pthread_mutex_t lock;      /* guards `spare` */
    bool badly_scaled; /* once it is, every later matrix is equilibrated */
    double *scales;    /* of the rows and columns, or NULL */
    /* One factorisation: */
    const double *values; /* after any scaling */
    double threshold;
    atomic_int status;
    atomic_llong excess; /* the cost that delayed pivots have added */
    int negative, delayed;
    double weakest;
} Factors;

typedef void Visit(Factors *factors, int front, int worker, void *data);
void choose_subtrees(Factors *factors);
/* Visit every front after its children, or before them; on several threads if `parallel`. */
void upwards(Factors *factors, bool parallel, Visit *visit, void *data);
void downwards(Factors *factors, bool parallel, Visit *visit, void *data);

Status factorise(Factors *factors, const double *values, double threshold);
void free_factors(Factors *factors);
bool make_room(Workspace *workspace, size_t count);
/* Overwrite the right-hand side `x` with the solution. */
void substitute(Factors *factors, double *x);

/* equilibrate.c */

/* Set `scales` and `values` from these values. It fails if there is no memory. */
bool equilibrate(Factors *factors, const double *values);
/* Multiply by any scales, as both a right-hand side and its solution need. */
void rescale(const Factors *factors, double *x);

/* trust.c */

/* Test factors that are `doubted`, or that have a pivot which may be nothing but rounding. */
Status test_factors(Factors *factors, bool doubted);

#endif
