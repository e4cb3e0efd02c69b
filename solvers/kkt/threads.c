/* Share work among threads. Which thread does what never changes a result, not even its last bit.
 *
 * Threads live for one call only, so a process that forks afterwards inherits none.
 */
#include "kkt.h"

/* A subtree that costs less than this share of the whole goes to one thread. That makes enough
 * pieces to keep every thread busy, and few enough that handing them out costs nothing. */
static const double SUBTREE_SHARE = 1.0 / 64;

typedef struct {
    Job *job;
    void *data;
    int count;
    atomic_int next, workers, *idle;
} Team;

static void work(Team *team, int worker) {
    for (int index; (index = team->next++) < team->count;) team->job(team->data, index, worker);
}

static void *help(void *data) {
    Team *team = data;
    work(team, ++team->workers);
    ++*team->idle;
    return NULL;
}

static bool borrow(atomic_int *idle) {
    int count = *idle;
    while (count > 0)
        if (atomic_compare_exchange_weak(idle, &count, count - 1)) return true;
    return false;
}

void share(atomic_int *idle, int count, Job *job, void *data) {
    Team team = {.job = job, .data = data, .count = count, .idle = idle};
    pthread_t helpers[MOST_THREADS];
    int started = 0;
    while (idle && started + 1 < count && started + 1 < MOST_THREADS && borrow(idle)) {
        if (pthread_create(&helpers[started], NULL, help, &team)) {
            ++*idle;
            break;
        }
        started++;
    }
    work(&team, 0);
    if (!started) return;
    ++*idle; /* while this thread waits, another may take its core */
    while (started) pthread_join(helpers[--started], NULL);
    --*idle;
}

static bool is_shared(const Tree *tree, int front) {
    return front >= 0 && tree->fronts[front].child >= 0 &&
           tree->fronts[front].cost > SUBTREE_SHARE * tree->cost;
}

void choose_subtrees(Factors *factors) {
    const Tree *tree = &factors->tree;
    factors->waiting = allocate(&factors->memory, tree->count, sizeof(atomic_int));
    for (int f = 0; f < tree->count; f++) {
        int parent = tree->fronts[f].parent;
        if (!is_shared(tree, f) && (parent < 0 || is_shared(tree, parent)))
            append(&factors->memory, &factors->subtrees, f);
    }
}

typedef struct {
    Factors *factors;
    Visit *visit;
    void *data;
} Walk;

/* Visit a subtree, and then each ancestor that was waiting only for it. */
static void climb(void *data, int index, int worker) {
    const Walk *walk = data;
    const Front *fronts = walk->factors->tree.fronts;
    int root = walk->factors->subtrees.items[index];
    for (int f = fronts[root].first; f <= root; f++)
        walk->visit(walk->factors, f, worker, walk->data);
    for (int f = fronts[root].parent; f >= 0 && !--walk->factors->waiting[f]; f = fronts[f].parent)
        walk->visit(walk->factors, f, worker, walk->data);
}

void upwards(Factors *factors, bool parallel, Visit *visit, void *data) {
    const Tree *tree = &factors->tree;
    if (!parallel || factors->threads == 1) {
        for (int f = 0; f < tree->count; f++) visit(factors, f, 0, data);
        return;
    }
    for (int f = 0; f < tree->count; f++)
        if (is_shared(tree, tree->fronts[f].parent)) factors->waiting[tree->fronts[f].parent]++;
    share(&factors->idle, factors->subtrees.count, climb, &(Walk){factors, visit, data});
}

static void descend(void *data, int index, int worker) {
    const Walk *walk = data;
    int root = walk->factors->subtrees.items[index];
    for (int f = root; f >= walk->factors->tree.fronts[root].first; f--)
        walk->visit(walk->factors, f, worker, walk->data);
}

void downwards(Factors *factors, bool parallel, Visit *visit, void *data) {
    const Tree *tree = &factors->tree;
    parallel &= factors->threads > 1;
    for (int f = tree->count - 1; f >= 0; f--)
        if (!parallel || is_shared(tree, f)) visit(factors, f, 0, data);
    if (parallel)
        share(&factors->idle, factors->subtrees.count, descend, &(Walk){factors, visit, data});
}
