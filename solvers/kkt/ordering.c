/* The order of the groups: by level, and within a level, the one with the fewest neighbours first.
 *
 * This is minimum degree on the graph of the groups. Within an interval it follows the sparsity of
 * the model. Along the chain of the intervals' ends it sweeps through time, as the Riccati
 * recursion does.
 *
 * Eliminating a group joins its neighbours into a clique, which is kept as a list. A neighbour's
 * degree is then only bounded from below, and is counted again when that bound is the least of all.
 * So a budget or a free time, which touches every interval, costs nothing until the end.
 */
#include <limits.h>

#include "kkt.h"

enum { GONE = -1, WAITING = -2 };

typedef struct {
    List neighbours; /* once it is eliminated, the members of its clique */
    List cliques;
    int weight; /* the number of its unknowns */
    int level;
    int degree; /* at most the weight of all that it reaches */
    int place;  /* in the heap, which holds one level; or WAITING before, and GONE afterwards */
    long seen;
} Node;

typedef struct {
    Memory *memory;
    Node *nodes;
    int *heap, left;
    List reached;
    long visit;
} Graph;

/* Of equals, the later group goes first, so that time is swept backwards. */
static bool precedes(const Graph *graph, int a, int b) {
    int difference = graph->nodes[a].degree - graph->nodes[b].degree;
    return difference ? difference < 0 : a > b;
}

static void put(Graph *graph, int node, int place) {
    graph->heap[place] = node;
    graph->nodes[node].place = place;
}

/* Move a node whose degree has changed to its place in the heap. */
static void settle(Graph *graph, int node) {
    int *heap = graph->heap, place = graph->nodes[node].place;
    for (; place && precedes(graph, node, heap[(place - 1) / 2]); place = (place - 1) / 2)
        put(graph, heap[(place - 1) / 2], place);
    for (int below; (below = 2 * place + 1) < graph->left; place = below) {
        below += below + 1 < graph->left && precedes(graph, heap[below + 1], heap[below]);
        if (!precedes(graph, heap[below], node)) break;
        put(graph, heap[below], place);
    }
    put(graph, node, place);
}

/* Add a node to those reached, and say whether it is new there. */
static bool visit(Graph *graph, int index, int *weight) {
    Node *node = &graph->nodes[index];
    if (node->seen == graph->visit || node->place == GONE) return false;
    node->seen = graph->visit;
    graph->reached.items[graph->reached.count++] = index;
    *weight += node->weight;
    return true;
}

/* List all that a node reaches, and give their weight. Its own lists lose what is redundant. */
static int reach(Graph *graph, Node *node) {
    int weight = 0, kept = 0;
    node->seen = ++graph->visit;
    graph->reached.count = 0;
    for (int k = 0; k < node->cliques.count; k++) {
        const List *members = &graph->nodes[node->cliques.items[k]].neighbours;
        if (members->count) node->cliques.items[kept++] = node->cliques.items[k];
        for (int j = 0; j < members->count; j++) visit(graph, members->items[j], &weight);
    }
    node->cliques.count = kept;
    kept = 0;
    for (int k = 0; k < node->neighbours.count; k++)
        if (visit(graph, node->neighbours.items[k], &weight))
            node->neighbours.items[kept++] = node->neighbours.items[k];
    node->neighbours.count = kept;
    return weight;
}

/* Replace the node at the top of the heap, and its cliques, by a clique of all that it reached. */
static void remove_top(Graph *graph) {
    int index = graph->heap[0], last = graph->heap[--graph->left];
    Node *nodes = graph->nodes, *node = &nodes[index];
    put(graph, last, 0);
    settle(graph, last);
    node->place = GONE;
    for (int k = 0; k < node->cliques.count; k++)
        clear(graph->memory, &nodes[node->cliques.items[k]].neighbours);
    clear(graph->memory, &node->cliques);
    node->neighbours.count = 0;
    reserve(graph->memory, &node->neighbours, graph->reached.count);
    for (int k = 0; k < graph->reached.count; k++) {
        int member = node->neighbours.items[node->neighbours.count++] = graph->reached.items[k];
        Node *other = &nodes[member];
        List *cliques = &other->cliques;
        while (cliques->count && !nodes[cliques->items[cliques->count - 1]].neighbours.count)
            cliques->count--;
        append(graph->memory, cliques, index);
        if (other->place == WAITING) continue;
        int without = other->degree - node->weight, within = node->degree - other->weight;
        other->degree = without > within ? without : within;
        settle(graph, member);
    }
}

static void link_nodes(Graph *graph, int from, int to) {
    List *list = &graph->nodes[from].neighbours;
    if (!list->count || list->items[list->count - 1] != to) append(graph->memory, list, to);
}

/* Put the nodes of the lowest level that is waiting in the heap. */
static void open_level(Graph *graph, int groups) {
    int lowest = INT_MAX;
    for (const Node *node = graph->nodes; node < graph->nodes + groups; node++)
        if (node->place == WAITING && node->level < lowest) lowest = node->level;
    for (int k = 0; k < groups; k++) {
        if (graph->nodes[k].place != WAITING || graph->nodes[k].level != lowest) continue;
        graph->nodes[k].degree = reach(graph, &graph->nodes[k]);
        put(graph, k, graph->left++);
        settle(graph, k);
    }
}

int *order_groups(Memory *memory, const Pattern *pattern, const int *group, int groups,
                  const int *level) {
    Graph graph = {.memory = memory,
                   .nodes = allocate(memory, groups, sizeof(Node)),
                   .heap = allocate(memory, groups, sizeof(int))};
    int *places = allocate(memory, groups, sizeof(int));
    reserve(memory, &graph.reached, groups);
    for (int k = 0; k < pattern->order; k++) {
        graph.nodes[group[k]].weight++;
        graph.nodes[group[k]].level = level[k];
        graph.nodes[group[k]].place = WAITING;
    }
    for (int k = 0; k < pattern->count; k++) {
        int a = group[pattern->rows[k] - 1], b = group[pattern->columns[k] - 1];
        if (a == b) continue;
        link_nodes(&graph, a, b);
        link_nodes(&graph, b, a);
    }
    for (int done = 0; done < groups;) {
        if (!graph.left) open_level(&graph, groups);
        int top = graph.heap[0];
        graph.nodes[top].degree = reach(&graph, &graph.nodes[top]);
        settle(&graph, top);
        if (graph.heap[0] != top) continue;
        places[top] = done++;
        remove_top(&graph);
    }
    return places;
}
