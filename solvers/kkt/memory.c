/* Blocks of memory that are freed together, so that no failure can leak one. */
#include <stdlib.h>
#include <string.h>

#include "kkt.h"

struct Block {
    Block *older, *newer;
};

void *allocate(Memory *memory, size_t count, size_t size) {
    Block *block = calloc(1, sizeof(Block) + count * size);
    if (!block) longjmp(*memory->failure, 1);
    block->older = memory->newest;
    if (block->older) block->older->newer = block;
    memory->newest = block;
    return block + 1;
}

void release(Memory *memory, void *start) {
    if (!start) return;
    Block *block = (Block *)start - 1;
    if (block->older) block->older->newer = block->newer;
    *(block->newer ? &block->newer->older : &memory->newest) = block->older;
    free(block);
}

void release_all(Memory *memory) {
    while (memory->newest) release(memory, memory->newest + 1);
}

void reserve(Memory *memory, List *list, int room) {
    if (room <= list->room) return;
    int *items = allocate(memory, room, sizeof(int));
    if (list->count) memcpy(items, list->items, list->count * sizeof(int));
    release(memory, list->items);
    list->items = items;
    list->room = room;
}

void clear(Memory *memory, List *list) {
    release(memory, list->items);
    *list = (List){0};
}
