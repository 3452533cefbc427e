/* The calls by which a server runs its heap, and the start of a real-time program. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <snug.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

enum { MIB = 1 << 20, BLOCKS = 100000 };
static char *blocks[BLOCKS];

static snug_metrics metrics(void) {
    snug_metrics now;
    snug_get_metrics(&now, sizeof now);
    return now;
}

static size_t size_of(int number) { return 16 + (size_t)number * 7919 % 1500; }

static void other_sizes_of_metrics(void) {
    uint64_t fields[20];
    memset(fields, 0xff, sizeof fields);
    free(malloc(1));
    snug_get_metrics((snug_metrics *)fields, 4 * sizeof *fields);
    assert(fields[3] == metrics().held_bytes && fields[4] == UINT64_MAX);
    snug_get_metrics((snug_metrics *)fields, sizeof fields);
    assert(fields[19] == 0);
}

static void *watch(void *unused) {
    assert(snug_wait_for_soft_limit(-1) == 1);
    return unused;
}

static void limits(void) {
    pthread_t watcher;
    assert(snug_set("SNUG_LIMIT", "32M") == 0 && snug_set("soft_limit", "24MiB") == 0 && snug_wait_for_soft_limit(1) == 0);
    assert(snug_set("limit", "32") == -1 && errno == EINVAL && snug_set("colour", "red") == -1 && snug_set(NULL, NULL) == -1);
    assert(metrics().limit_bytes == 32 * MIB && metrics().soft_limit_bytes == 24 * MIB);
    assert(pthread_create(&watcher, NULL, watch, NULL) == 0);
    int count = 0;
    while ((blocks[count] = malloc(size_of(count)))) count++;
    assert(errno == ENOMEM && pthread_join(watcher, NULL) == 0 && snug_wait_for_soft_limit(0) == 0);
    snug_metrics full = metrics();
    assert(full.held_bytes <= 32 * MIB && full.used_bytes > 30 * MIB && full.refusals == 1 && full.soft_limit_crossings == 1);
    while (count > 0) free(blocks[--count]);
    assert(snug_set("limit", "none") == 0 && snug_set("soft_limit", "none") == 0 && metrics().limit_bytes == 0);
}

static void compaction(void) {
    size_t live = 0;
    for (int i = 0; i < BLOCKS; i++)
        memset(blocks[i] = i % 7 ? malloc(size_of(i)) : aligned_alloc(128, size_of(i)), i, size_of(i));
    for (int i = 0; i < BLOCKS; i++)
        if (rand() % 5) free(blocks[i]), blocks[i] = NULL;
    for (int pass = 0; pass < 2; pass++)
        for (int i = 0; i < BLOCKS; i++) blocks[i] = snug_compact(blocks[i]);
    malloc_trim(0);
    uint64_t held = metrics().held_bytes;
    for (int i = 0; i < BLOCKS; i++) {
        if (!blocks[i]) continue;
        assert(blocks[i][0] == (char)i && blocks[i][size_of(i) - 1] == (char)i && (size_t)blocks[i] % (i % 7 ? 16 : 128) == 0);
        live += size_of(i);
        free(blocks[i]);
    }
    /* With larger pages, each class keeps more. */
    assert(held < live * 13 / 10 || getpagesize() > 4096);
}

static void *count_own_bytes(void *unused) {
    uint64_t allocated[2], freed[2];
    for (int i = 0; i < 100; i++) free(malloc(100));
    snug_thread_bytes(&allocated[0], &freed[0]);
    char *small = malloc(100), *zeroed = calloc(50, 100), *aligned = aligned_alloc(4096, 6 * MIB);
    size_t first = malloc_usable_size(small);
    small = realloc(small, 3000);
    size_t kept = malloc_usable_size(small) + malloc_usable_size(zeroed) + malloc_usable_size(aligned);
    snug_thread_bytes(&allocated[1], &freed[1]);
    assert(allocated[1] - allocated[0] == first + kept && freed[1] - freed[0] == first);
    free(small), free(zeroed), free(aligned);
    snug_thread_bytes(NULL, &freed[1]);
    assert(freed[1] - freed[0] == first + kept);
    return unused;
}

static long faults(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_minflt;
}

/* One large block is touched and freed, and its pages then serve blocks of every size, however long the pauses. */
static void real_time(void) {
    assert(mallopt(M_TRIM_THRESHOLD, -1) == 1 && snug_set("huge_pages", "off") == 0);
    /* So far, glibc would give a mapping back. */
    malloc_trim(0);
    free(malloc(64 * MIB));
    assert(metrics().held_bytes < MIB && mallopt(M_MMAP_MAX, 0) == 1);
    free(memset(malloc(64 * MIB), 1, 64 * MIB));
    long before = faults();
    for (int round = 0; round < 3; round++, usleep(450000)) {
        for (int i = 0; i < 4000; i++) memset(blocks[i] = calloc(1, i % 2 ? 200 : 12000), 1, 200);
        for (int i = 0; i < 4000; i++) assert(blocks[i][199] == 1 && (i % 2 || blocks[i][11999] == 0)), free(blocks[i]);
    }
    assert(faults() - before < 300 && metrics().held_bytes < 70 * MIB);
    assert(malloc_trim(0) == 1 && metrics().held_bytes < MIB);
}

int main(void) {
    pthread_t other;
    alarm(100);
    other_sizes_of_metrics();
    limits();
    compaction();
    count_own_bytes(NULL);
    assert(pthread_create(&other, NULL, count_own_bytes, NULL) == 0 && pthread_join(other, NULL) == 0);
    real_time();
    return 0;
}
