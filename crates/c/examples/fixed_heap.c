/* Best fit and first fit in a 2 KiB buffer. With an argument, it saves a snapshot there.
 *
 *   cc -Icrates/c/include crates/c/examples/fixed_heap.c target/release/libsnug.a -o fixed_heap */
#include "snug.h"

static unsigned char buffer[2048];

int main(int argc, char **argv) {
    snug_heap *heap = snug_heap_init(buffer, sizeof buffer);
    if (!heap) {
        perror("snug_heap_init");
        return 1;
    }

    const size_t sizes[] = {400, 60, 120, 60};
    void *blocks[4];
    for (int i = 0; i < 4; i++) blocks[i] = snug_heap_alloc(heap, sizes[i], SNUG_FIT_BEST);
    snug_heap_free(heap, blocks[0]);
    snug_heap_free(heap, blocks[2]);

    void *best = snug_heap_alloc(heap, 100, SNUG_FIT_BEST);
    void *first = snug_heap_alloc(heap, 100, SNUG_FIT_FIRST);
    printf("best fit took the %s hole, and first fit the %s one\n\n", best == blocks[2] ? "small" : "large",
           first == blocks[0] ? "large" : "small");
    snug_heap_print(heap, stdout);

    char fault[160];
    if (snug_heap_check(heap, fault, sizeof fault) != 0) {
        fprintf(stderr, "%s\n", fault);
        return 1;
    }
    if (argc > 1 && snug_heap_save(heap, argv[1]) != 0) {
        perror(argv[1]);
        return 1;
    }
    return 0;
}
