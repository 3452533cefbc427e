/* One workload of the sweep: sweep PATTERN CALL LEAST MOST LIVE THREADS PARKED STEPS.
 * Sizes are log-uniform from LEAST to MOST. Each of THREADS holds about LIVE bytes and takes STEPS steps, while PARKED
 * threads that once allocated sleep. Every page of a block is written. It prints milliseconds and peak resident MiB. */
#include "cases.h"
#include <math.h>

enum { SIZES = 4096, MAX_THREADS = 64, GROUP = 64 };
static size_t sizes[SIZES], align, slots, steps, threads;
static int is_zeroed;
static pthread_barrier_t gate;
static void (*pattern)(char **held);

/* As `below`, for a bound of 32 bits, with no division. */
static size_t any_of(size_t bound) { return (below((uint64_t)1 << 32) * bound) >> 32; }

static char *written(char *block, size_t from, size_t size) {
    if (!block) abort();
    for (size_t at = from; at < size; at += 4096) block[at] = 1;
    block[size - 1] = 1;
    return block;
}

static char *any_block(void) {
    size_t size = sizes[below(SIZES)];
    void *block = NULL;
    if (!align) block = is_zeroed ? calloc(1, size) : malloc(size);
    else if (posix_memalign(&block, align, size)) abort();
    return written(block, 0, size);
}

static void replace(char **place) { free(*place), *place = any_block(); }

/* A cache: any block may go next. */
static void churn(char **held) {
    for (size_t step = 0; step < steps; step++) replace(held + any_of(slots));
}

/* The oldest goes next. */
static void queue(char **held) {
    for (size_t step = 0, slot = 0; step < steps; step++, slot = slot + 1 == slots ? 0 : slot + 1) replace(held + slot);
}

/* A compiler's pass: all is built, and then dropped. */
static void batch(char **held) {
    for (size_t step = 0; step < steps; step += slots) {
        for (size_t slot = 0; slot < slots; slot++) held[slot] = any_block();
        for (size_t slot = 0; slot < slots; slot++) free(held[slot]);
    }
}

/* A server: each request has some scratch blocks, and leaves one in a cache. */
static void requests(char **held) {
    for (size_t step = 0, count; step < steps; step += count + 1) {
        char *scratch[GROUP];
        count = 1 + any_of(slots < GROUP ? slots : GROUP);
        for (size_t i = 0; i < count; i++) scratch[i] = any_block();
        replace(held + any_of(slots));
        for (size_t i = count; i--;) free(scratch[i]);
    }
}

/* Vectors that double three times. */
static void grow(char **held) {
    for (size_t step = 0; step < steps; step += 4) {
        size_t size = sizes[below(SIZES)] / 8 + 1;
        char **place = held + any_of(slots), *vector = written(malloc(size), 0, size);
        for (int i = 0; i < 3; i++, size *= 2) vector = written(realloc(vector, 2 * size), size, 2 * size);
        free(*place), *place = vector;
    }
}

/* Threads swap groups of blocks, so most are freed by a thread that did not allocate them. */
static void swap(char **held) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static char *groups[MAX_THREADS][GROUP];
    size_t count = slots < GROUP ? slots : GROUP;
    for (size_t step = 0; step < steps; step += count) {
        char **mine = held + any_of(slots - count + 1), **theirs = groups[any_of(threads)], *taken[GROUP];
        pthread_mutex_lock(&lock);
        memcpy(taken, theirs, count * sizeof *mine), memcpy(theirs, mine, count * sizeof *mine);
        pthread_mutex_unlock(&lock);
        for (size_t i = 0; i < count; i++) free(taken[i]), mine[i] = any_block();
    }
}

static void *work(void *number) {
    char **held = table(slots);
    seed += (uintptr_t)number * 7919;
    pthread_barrier_wait(&gate);
    for (size_t slot = 0; slot < slots && pattern != batch; slot++) held[slot] = any_block();
    pattern(held);
    return NULL;
}

static void *park(void *parked) {
    for (int i = 0; i < 64; i++) free(make(32));
    sem_post(parked);
    for (;;) pause();
    return NULL;
}

int main(int count, char **words) {
    static const struct { const char *name; void (*run)(char **); } patterns[] = {
        {"churn", churn}, {"queue", queue}, {"batch", batch}, {"requests", requests}, {"grow", grow}, {"swap", swap}};
    for (size_t i = 0; count == 9 && i < sizeof patterns / sizeof *patterns; i++)
        if (!strcmp(words[1], patterns[i].name)) pattern = patterns[i].run;
    if (!pattern || (threads = atol(words[6])) - 1 >= MAX_THREADS) {
        fputs("usage: sweep PATTERN CALL LEAST MOST LIVE THREADS PARKED STEPS\n", stderr);
        return 2;
    }
    is_zeroed = !strcmp(words[2], "calloc");
    sscanf(words[2], "align%zu", &align);
    double least = atof(words[3]), most = atof(words[4]), sum = 0;
    for (int i = 0; i < SIZES; i++) sum += sizes[i] = least * pow(most / least, (i + 0.5) / SIZES);
    slots = fmax(4, atof(words[5]) / (sum / SIZES)), steps = atol(words[8]);

    static sem_t parked;
    pthread_t ids[MAX_THREADS];
    sem_init(&parked, 0, 0), pthread_barrier_init(&gate, NULL, threads + 1);
    for (long i = atol(words[7]); i > 0; i--) start(park, (uintptr_t)&parked), sem_wait(&parked);
    for (size_t i = 0; i < threads; i++) ids[i] = start(work, i);
    uint64_t began = now_ns();
    pthread_barrier_wait(&gate);
    for (size_t i = 0; i < threads; i++) pthread_join(ids[i], NULL);
    printf("%f %f\n", (now_ns() - began) / 1e6, mib_in("/proc/self/status", "VmHWM:"));
    return 0;
}
