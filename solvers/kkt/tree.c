/* From the order of the groups to a tree of dense fronts.
 *
 * A group's border is every later unknown that its elimination changes. Its parent is the first
 * group in that border. A child is merged into its parent wherever one front is cheaper than two.
 */
#include <stdlib.h>

#include "kkt.h"

/* Costs are in the floating-point operations that a large matrix product does in the same time. An
 * entry of L is written once and read in every solve, an entry of an update is added into the
 * parent, and each front takes some bookkeeping. */
static const double ENTRY_COST = 120, UPDATE_COST = 30, FRONT_COST = 20000;

double front_cost(double pivots, double border) {
    double arithmetic = pivots * (pivots * pivots / 3 + pivots * border + border * border);
    return arithmetic + ENTRY_COST * pivots * (pivots / 2 + border) +
           UPDATE_COST * border * border / 2 + FRONT_COST;
}

/* Items sorted into buckets: those of bucket b are items[starts[b]] to items[starts[b + 1] - 1]. */
typedef struct {
    int *starts, *items;
} Buckets;

static Buckets sorted(Memory *memory, const int *bucket, int count, int buckets) {
    Buckets result = {allocate(memory, buckets + 2, sizeof(int)),
                      allocate(memory, count, sizeof(int))};
    for (int k = 0; k < count; k++) result.starts[bucket[k] + 2]++;
    for (int b = 0; b < buckets; b++) result.starts[b + 2] += result.starts[b + 1];
    for (int k = 0; k < count; k++) result.items[result.starts[bucket[k] + 1]++] = k;
    return result;
}

/* A group, numbered by its place in the order, with those that have been merged into it. */
typedef struct {
    List border;
    int own;
    int parent, child, sibling; /* -1 for none */
    bool merged;                /* into its parent */
    int front;
    double cost; /* of its subtree */
} Group;

typedef struct {
    Memory *memory;
    const Pattern *pattern;
    int count;
    Group *groups;
    int *group_of;             /* each unknown */
    Buckets members, entries;  /* of each group; an entry belongs to the earlier of its two */
} Analysis;

static void find_border(Analysis *analysis, int g, int *seen_by, List *found) {
    Group *groups = analysis->groups;
    const Pattern *pattern = analysis->pattern;
    found->count = 0;
    for (int k = analysis->members.starts[g]; k < analysis->members.starts[g + 1]; k++)
        seen_by[analysis->members.items[k]] = g + 1;
    for (int child = groups[g].child; child >= 0; child = groups[child].sibling)
        for (int k = 0; k < groups[child].border.count; k++) {
            int unknown = groups[child].border.items[k];
            if (seen_by[unknown] != g + 1) found->items[found->count++] = unknown;
            seen_by[unknown] = g + 1;
        }
    for (int k = analysis->entries.starts[g]; k < analysis->entries.starts[g + 1]; k++) {
        int row = pattern->rows[analysis->entries.items[k]] - 1;
        int column = pattern->columns[analysis->entries.items[k]] - 1;
        int unknown = analysis->group_of[row] == g ? column : row;
        if (seen_by[unknown] != g + 1) found->items[found->count++] = unknown;
        seen_by[unknown] = g + 1;
    }
}

static void merge_children(Analysis *analysis, Group *group) {
    int border = group->border.count;
    for (int k = group->child; k >= 0; k = analysis->groups[k].sibling) {
        Group *child = &analysis->groups[k];
        double alone = front_cost(child->own, child->border.count);
        child->merged =
            front_cost(group->own + child->own, border) < front_cost(group->own, border) + alone;
        group->cost += child->cost - child->merged * alone;
        if (!child->merged) continue;
        group->own += child->own;
        clear(analysis->memory, &child->border);
    }
    group->cost += front_cost(group->own, border);
}

static void link_groups(Analysis *analysis) {
    Group *groups = analysis->groups;
    int *seen_by = allocate(analysis->memory, analysis->pattern->order, sizeof(int));
    List found = {0};
    reserve(analysis->memory, &found, analysis->pattern->order);
    for (int g = 0; g < analysis->count; g++) groups[g].child = -1;
    for (int g = 0; g < analysis->count; g++) {
        Group *group = &groups[g];
        group->own = analysis->members.starts[g + 1] - analysis->members.starts[g];
        find_border(analysis, g, seen_by, &found);
        reserve(analysis->memory, &group->border, found.count);
        int parent = analysis->count;
        for (int k = 0; k < found.count; k++) {
            group->border.items[group->border.count++] = found.items[k];
            int other = analysis->group_of[found.items[k]];
            if (other < parent) parent = other;
        }
        merge_children(analysis, group);
        group->parent = found.count ? parent : -1;
        if (!found.count) continue;
        group->sibling = groups[parent].child;
        groups[parent].child = g;
    }
}

typedef struct {
    double cost;
    int group;
} Subtree;

static int cheapest_first(const void *first, const void *second) {
    const Subtree *a = first, *b = second;
    return a->cost != b->cost ? (a->cost > b->cost) - (a->cost < b->cost) : b->group - a->group;
}

/* Number the fronts so that each subtree is a range that ends in its root. The dearest child comes
 * first, so that the updates of its siblings need not wait in memory while it is factorised. */
static Tree number_fronts(Analysis *analysis, Memory *kept) {
    Group *groups = analysis->groups;
    int *head = allocate(analysis->memory, analysis->count, sizeof(int));
    int *sizes = allocate(analysis->memory, analysis->count, sizeof(int));
    Subtree *subtrees = allocate(analysis->memory, analysis->count, sizeof(Subtree));
    Tree tree = {0};
    for (int g = analysis->count - 1; g >= 0; g--)
        head[g] = groups[g].merged ? head[groups[g].parent] : g;
    for (int g = 0; g < analysis->count; g++) {
        if (groups[g].merged) continue;
        subtrees[tree.count++] = (Subtree){groups[g].cost, g};
        sizes[g]++;
        if (groups[g].parent >= 0) sizes[head[groups[g].parent]] += sizes[g];
    }
    qsort(subtrees, tree.count, sizeof(Subtree), cheapest_first);
    tree.fronts = allocate(kept, tree.count, sizeof(Front));
    int *taken = allocate(analysis->memory, tree.count, sizeof(int)), taken_by_roots = 0;
    /* A parent is dearer than its children, and so is placed before them. */
    for (int k = tree.count - 1; k >= 0; k--) {
        Group *group = &groups[subtrees[k].group];
        int parent = group->parent < 0 ? -1 : groups[head[group->parent]].front;
        int *next = parent < 0 ? &taken_by_roots : &taken[parent], first = *next;
        *next += sizes[subtrees[k].group];
        group->front = *next - 1;
        taken[group->front] = first;
        tree.fronts[group->front] = (Front){.parent = parent, .child = -1, .first = first,
                                            .own = group->own, .border = group->border.count,
                                            .cost = group->cost};
        tree.cost += parent < 0 ? group->cost : 0;
        tree.entries += group->own * (group->own / 2.0 + group->border.count);
    }
    for (int g = 0; g < analysis->count; g++) groups[g].front = groups[head[g]].front;
    return tree;
}

/* List a front's border in the order that its parent has, which keeps a lower triangle lower. */
static void list_border(Front *front, const Front *parent, const List *border, bool *marks) {
    for (int k = 0; k < border->count; k++) marks[border->items[k]] = true;
    for (int k = 0, found = 0; found < border->count; k++) {
        if (!marks[parent->unknowns[k]]) continue;
        marks[parent->unknowns[k]] = false;
        front->unknowns[front->own + found] = parent->unknowns[k];
        front->in_parent[found++] = k;
    }
}

/* List the unknowns and the entries of each front, parents first. */
static void fill_fronts(Analysis *analysis, Tree *tree, Memory *kept) {
    const Pattern *pattern = analysis->pattern;
    const Buckets *members = &analysis->members, *entries = &analysis->entries;
    int *front_of = allocate(analysis->memory, analysis->count, sizeof(int));
    int *place = allocate(analysis->memory, pattern->order, sizeof(int));
    bool *marks = allocate(analysis->memory, pattern->order, sizeof(bool));
    for (int g = 0; g < analysis->count; g++) front_of[g] = analysis->groups[g].front;
    Buckets parts = sorted(analysis->memory, front_of, analysis->count, tree->count);
    Entry *next = allocate(kept, pattern->count, sizeof(Entry));
    for (int f = tree->count - 1; f >= 0; f--) {
        Front *front = &tree->fronts[f];
        const int *first = parts.items + parts.starts[f], *end = parts.items + parts.starts[f + 1];
        front->unknowns = allocate(kept, front->own + 2 * front->border, sizeof(int));
        front->in_parent = front->unknowns + front->own + front->border;
        int own = 0;
        for (const int *g = first; g < end; g++)
            for (int k = members->starts[*g]; k < members->starts[*g + 1]; k++)
                front->unknowns[own++] = members->items[k];
        if (front->parent >= 0) {
            Front *parent = &tree->fronts[front->parent];
            list_border(front, parent, &analysis->groups[end[-1]].border, marks);
            front->sibling = parent->child;
            parent->child = f;
        }
        for (int k = 0; k < own + front->border; k++) place[front->unknowns[k]] = k;
        front->entries = next;
        for (const int *g = first; g < end; g++)
            for (int k = entries->starts[*g]; k < entries->starts[*g + 1]; k++) {
                int source = entries->items[k];
                int a = place[pattern->rows[source] - 1], b = place[pattern->columns[source] - 1];
                *next++ = (Entry){source, a > b ? a : b, a > b ? b : a};
            }
        front->entry_count = (int)(next - front->entries);
    }
}

/* Number the groups that have members from 0, in their old order. */
static int *renumbered(Memory *memory, const int *group, int order, int *count) {
    int largest = 0, *result = allocate(memory, order, sizeof(int));
    for (int k = 0; k < order; k++)
        if (group[k] > largest) largest = group[k];
    int *below = allocate(memory, (size_t)largest + 2, sizeof(int));
    for (int k = 0; k < order; k++) below[group[k] + 1] = 1;
    for (int g = 0; g <= largest; g++) below[g + 1] += below[g];
    for (int k = 0; k < order; k++) result[k] = below[group[k]];
    *count = below[largest + 1];
    return result;
}

Tree build_tree(Memory *kept, Memory *scratch, const Pattern *pattern, const int *group,
                const int *level) {
    Analysis analysis = {.memory = scratch, .pattern = pattern};
    int *group_of = analysis.group_of = renumbered(scratch, group, pattern->order, &analysis.count);
    int *places = order_groups(scratch, pattern, group_of, analysis.count, level);
    for (int k = 0; k < pattern->order; k++) group_of[k] = places[group_of[k]];
    int *earlier = allocate(scratch, pattern->count, sizeof(int));
    for (int k = 0; k < pattern->count; k++) {
        int a = group_of[pattern->rows[k] - 1], b = group_of[pattern->columns[k] - 1];
        earlier[k] = a < b ? a : b;
    }
    analysis.members = sorted(scratch, group_of, pattern->order, analysis.count);
    analysis.entries = sorted(scratch, earlier, pattern->count, analysis.count);
    release(scratch, earlier);
    analysis.groups = allocate(scratch, analysis.count, sizeof(Group));
    link_groups(&analysis);
    Tree tree = number_fronts(&analysis, kept);
    fill_fronts(&analysis, &tree, kept);
    return tree;
}
