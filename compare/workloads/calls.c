/* How long single calls take. Each case prints the microseconds of its 99.99th percentile, and of its slowest call. */
#include "cases.h"

enum { MOST_CALLS = 8 << 20 };

static uint64_t *took;
static size_t calls;

static void *timed_malloc(size_t size) {
    uint64_t began = now_ns();
    char *block = malloc(size);
    took[calls++] = now_ns() - began;
    return memset(block, 1, size);
}

static void timed_free(void *block) {
    uint64_t began = now_ns();
    free(block);
    took[calls++] = now_ns() - began;
}

static int by_time(const void *first, const void *second) {
    return (*(const uint64_t *)first > *(const uint64_t *)second) - (*(const uint64_t *)first < *(const uint64_t *)second);
}

static void print_times(void) {
    qsort(took, calls, sizeof *took, by_time);
    printf("%f %f\n", took[calls - 1 - calls / 10000] / 1e3, took[calls - 1] / 1e3);
}

/* Blocks of up to 16 KiB are replaced at random. */
static void steady(void) {
    enum { LIVE = 20000 };
    void **blocks = table(LIVE);
    for (int i = 0; i < LIVE; i++) blocks[i] = make(any_size(10));
    for (int i = 0; i < 2000000; i++) {
        size_t at = below(LIVE), size = any_size(10);
        timed_free(blocks[at]);
        blocks[at] = timed_malloc(size);
    }
    print_times();
}

/* Some 400 MiB of small blocks are made, and freed in no order. */
static void rise_and_fall(void) {
    enum { COUNT = 2000000 };
    void **blocks = table(COUNT);
    for (int i = 0; i < COUNT; i++) blocks[i] = timed_malloc(16 + below(400));
    for (size_t left = COUNT; left > 0; left--) {
        size_t at = below(left);
        timed_free(blocks[at]);
        blocks[at] = blocks[left - 1];
    }
    print_times();
}

/* Twice, so that an allocator which learns will hold on to the memory. */
static void *use_much(void *number) {
    enum { COUNT = 60000 };
    void **blocks = table(COUNT);
    seed += (uintptr_t)number;
    for (int round = 0; round < 2; round++) {
        for (int i = 0; i < COUNT; i++) blocks[i] = make(16 + below(8000));
        for (int i = 0; i < COUNT; i++) free(blocks[i]);
    }
    return NULL;
}

/* For three seconds a thread makes 64-byte calls, after four others have freed a gigabyte. */
static void bystander(void) {
    pthread_t threads[4];
    for (uintptr_t i = 0; i < 4; i++) threads[i] = start(use_much, i);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    for (uint64_t next = now_ns(); calls < 3000000; next += 2000) {
        while (now_ns() < next) continue;
        timed_free(timed_malloc(64));
    }
    print_times();
}

int main(int count, char **words) {
    static const struct named cases[] = {{"steady", steady}, {"rise and fall", rise_and_fall}, {"bystander", bystander}, {0}};
    took = table(MOST_CALLS);
    return run(cases, count > 1 ? words[1] : NULL);
}
