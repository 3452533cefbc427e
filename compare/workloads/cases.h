/* What the C programs here share. A case prints the figures that judge it. */
#include <malloc.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)

struct named { const char *name; void (*run)(void); };

static __thread uint64_t seed = 88172645463325252u;

static inline uint64_t below(uint64_t bound) {
    seed ^= seed << 13, seed ^= seed >> 7, seed ^= seed << 17;
    return seed % bound;
}

/* From 16 bytes to 16 << doublings, each power of two about as likely as the next. */
static inline size_t any_size(unsigned doublings) { return 16 + below((size_t)16 << below(doublings + 1)); }

/* A block that is written all over, and starts with its size. */
static inline void *make(size_t size) {
    size_t *block = memset(malloc(size), 1, size);
    *block = size;
    return block;
}

static inline size_t size_of(const void *block) { return *(const size_t *)block; }

/* A case's own bookkeeping, kept out of the heap. */
static inline void *table(size_t count) {
    return mmap(NULL, count * sizeof(void *), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/* A figure of a file under /proc that lists kibibytes. */
static inline double mib_in(const char *path, const char *key) {
    char line[200];
    double kib = 0;
    FILE *file = fopen(path, "r");
    while (fgets(line, sizeof line, file))
        if (!strncmp(line, key, strlen(key))) kib = atof(line + strlen(key));
    fclose(file);
    return kib / 1024;
}

static inline uint64_t now_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * 1000000000 + time.tv_nsec;
}

static inline pthread_t start(void *(*work)(void *), uintptr_t number) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, work, (void *)number)) abort();
    return thread;
}

/* With no name it lists the cases. */
static inline int run(const struct named *cases, const char *name) {
    for (; cases->name; cases++)
        if (!name) puts(cases->name);
        else if (!strcmp(name, cases->name)) cases->run();
    return 0;
}
