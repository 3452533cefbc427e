/* The shapes that a long-lived program's memory takes. Each prints two figures in MiB, at its end or at its peak: what is
 * resident, and what a container would be charged. */
#include "cases.h"

/* The anonymous memory that the kernel holds for others. It includes what they have given back of a huge page that has not
 * been split, which no process counts as resident. */
static double unseen(void) {
    double all = mib_in("/proc/meminfo", "Active(anon):") + mib_in("/proc/meminfo", "Inactive(anon):");
    return all - mib_in("/proc/self/status", "RssAnon:");
}

static double unseen_at_start;

/* The kernel's sums lag by a few hundred pages, so a rise of under 2 MiB counts as none. */
static void print_status(const char *key) {
    double resident = mib_in("/proc/self/status", key), hidden = unseen() - unseen_at_start;
    double charged = mib_in("/proc/self/status", "VmRSS:") + (hidden > 2 ? hidden : 0);
    printf("%f %f\n", resident, charged > resident ? charged : resident);
}

static void print_peak(void) { print_status("VmHWM:"); }

/* After three seconds of light use, and malloc_trim if it is asked for. */
static void print_settled(int trims) {
    for (int i = 0; i < 600; i++) free(make(100)), usleep(5000);
    if (trims) malloc_trim(0);
    print_status("VmRSS:");
}

/* Makes blocks of `least` to `least + spread` bytes, `total` in all, and frees all but one in `odds`. */
static void burst(size_t total, size_t least, size_t spread, unsigned odds) {
    size_t count = total / (least + spread / 2);
    void **blocks = table(count);
    for (size_t i = 0; i < count; i++) blocks[i] = make(least + below(spread + 1));
    for (size_t i = 0; i < count; i++)
        if (below(odds)) free(blocks[i]);
    munmap(blocks, count * sizeof *blocks);
}

/* One block in 200 outlives a burst. */
static void survivors(void) { burst(310 * MIB, 16, 399, 200), print_settled(1); }

/* The same with larger blocks, in a program that never trims. */
static void untrimmed(void) { burst(200 * MIB, 100, 4000, 50), print_settled(0); }

/* One tiny block in 50 survives, and then the program wants larger ones. */
static void refilled(void) { burst(64 * MIB, 32, 0, 50), burst(56 * MIB, 200, 400, 1), print_peak(); }

/* Each phase has a size of its own, and leaves a twentieth behind. */
static void phases(void) {
    static const size_t sizes[] = {48, 720, 96, 2600, 200, 24, 9000, 400, 64, 1500};
    for (int phase = 0; phase < 10; phase++) burst(40 * MIB, sizes[phase], 0, 20);
    print_peak();
}

/* Puts `total` bytes through a cache with random eviction. Its values are within a quarter of `mean`. */
static void put_through(size_t capacity, size_t total, size_t mean) {
    static void **blocks;
    static size_t live, count;
    blocks = blocks ? blocks : table(1 << 22);
    for (size_t put = 0; put < total;) {
        size_t size = mean * 3 / 4 + below(mean / 2);
        while (live + size > capacity) {
            size_t at = below(count);
            live -= size_of(blocks[at]);
            free(blocks[at]);
            blocks[at] = blocks[--count];
        }
        blocks[count++] = make(size);
        live += size, put += size;
    }
}

/* The cache's values grow from one period to the next. */
static void drifts(void) {
    for (size_t mean = 200; mean < 6000; mean += mean / 2) put_through(64 * MIB, 200 * MIB, mean);
    print_peak();
}

/* They shrink. */
static void dwindles(void) {
    for (size_t mean = 5000; mean > 60; mean -= mean / 3) put_through(48 * MIB, 100 * MIB, mean);
    print_peak();
}

/* They are pictures, now small and now large. */
static void pictures(void) {
    for (int period = 0; period < 12; period++) put_through(128 * MIB, 300 * MIB, (size_t)30000 << below(7));
    print_peak();
}

/* Most blocks die young, and a few live very long. */
static void sessions(void) {
    void **blocks = table(1 << 15);
    for (int i = 0; i < 3000000; i++) {
        size_t at = below((size_t)8 << below(13));
        free(blocks[at]);
        blocks[at] = make(any_size(11));
    }
    print_peak();
}

/* Texts grow a line at a time, and now and then one is done with. */
static void appends(void) {
    char **texts = table(10000);
    for (int i = 0; i < 3000000; i++) {
        char **text = &texts[below(10000)];
        size_t old = *text ? size_of(*text) : 0, size = old + 8 + below(100);
        *text = realloc(*text, size);
        memset(*text + old, 1, size - old);
        *(size_t *)*text = size;
        if (!below(80)) free(*text), *text = NULL;
    }
    print_peak();
}

/* A garbage collector sweeps when the heap has doubled. The commonest size changes as the program goes on. */
static void collector(void) {
    void **blocks = table(1 << 21);
    size_t count = 0, live = 0;
    for (int cycle = 0; cycle < 24; cycle++) {
        size_t common = 24 + 16 * (cycle / 4 * 5 % 12), kept = 0;
        for (; live < 48 * MIB; count++) live += size_of(blocks[count] = make(below(3) ? common : any_size(4)));
        for (size_t i = 0; i < count; i++)
            if (below(2)) blocks[kept++] = blocks[i];
            else live -= size_of(blocks[i]), free(blocks[i]);
        count = kept;
    }
    print_peak();
}

/* Buffers of a power of two plus a header, as databases and I/O layers keep them. */
static void headers(void) {
    static const size_t sizes[] = {4096 + 272, 1024 + 24, 8192 + 32, 16384 + 16, 32768 + 64, 131072 + 32};
    for (int kind = 0; kind < 6; kind++)
        for (size_t put = 0; put < 32 * MIB; put += sizes[kind]) make(sizes[kind]);
    print_peak();
}

/* Blocks at a cache line, and a few at a page. */
static void aligned(void) {
    void **blocks = table(30000);
    for (int i = 0; i < 600000; i++) {
        size_t at = below(30000), align = below(20) ? 64 : 4096, size = align * (1 + below(8));
        free(blocks[at]);
        blocks[at] = memset(aligned_alloc(align, size), 1, size);
    }
    print_peak();
}

/* A small program with a few blocks of many sizes. */
static void small(void) {
    void *blocks[300] = {0};
    for (int i = 0; i < 1000000; i++) {
        size_t at = below(300);
        free(blocks[at]);
        blocks[at] = make(any_size(10) - 8);
    }
    print_peak();
}

static sem_t served;

static void *serve_one_request(void *number) {
    void *blocks[3000];
    seed += (uintptr_t)number * 7919;
    for (int round = 0; round < 4; round++) {
        for (int i = 0; i < 3000; i++) blocks[i] = make(any_size(11));
        for (int i = 0; i < 3000; i++) free(blocks[i]);
    }
    sem_post(&served);
    for (;;) pause();
    return NULL;
}

static void take_turns(void) {
    sem_init(&served, 0, 0);
    for (uintptr_t i = 0; i < 64; i++) start(serve_one_request, i), sem_wait(&served);
}

/* A pool of 64 workers. Each serves one request, and waits. */
static void pool(void) { take_turns(), print_settled(1); }

/* The same at its peak. */
static void turns(void) { take_turns(), print_peak(); }

enum { STAGES = 4, BATCH = 2000, BATCHES = 600, KEPT = 20000 };
static void *batches[STAGES][BATCH];
static pthread_barrier_t step;

/* Each stage replaces the messages that the one before it made, and keeps one in 100 for a while. */
static void *stage(void *number) {
    void **kept = table(KEPT);
    seed += (uintptr_t)number * 7919;
    for (uintptr_t round = 0; round < BATCHES; round++) {
        void **batch = batches[((uintptr_t)number + round) % STAGES];
        for (int i = 0; i < BATCH; i++) {
            void **last = below(100) ? &batch[i] : &kept[below(KEPT)];
            free(*last);
            *last = make(any_size(5 + round / 60 % 5));
        }
        pthread_barrier_wait(&step);
    }
    return NULL;
}

static void pipeline(void) {
    pthread_t threads[STAGES];
    pthread_barrier_init(&step, NULL, STAGES);
    for (uintptr_t i = 0; i < STAGES; i++) threads[i] = start(stage, i);
    for (int i = 0; i < STAGES; i++) pthread_join(threads[i], NULL);
    print_peak();
}

/* Buffers of up to 60 KB, written all over, are replaced at random and at speed. */
static void turnover(void) {
    void **blocks = table(2000);
    for (int i = 0; i < 500000; i++) {
        size_t at = below(2000);
        free(blocks[at]);
        blocks[at] = make(16 + below(1 + below(60000)));
    }
    print_peak();
}

int main(int count, char **words) {
    static const struct named shapes[] = {
        {"survivors", survivors}, {"untrimmed", untrimmed}, {"refilled", refilled}, {"phases", phases},
        {"drifts", drifts}, {"dwindles", dwindles}, {"pictures", pictures}, {"sessions", sessions},
        {"appends", appends}, {"collector", collector}, {"headers", headers}, {"aligned", aligned},
        {"small", small}, {"pool", pool}, {"turns", turns}, {"pipeline", pipeline},
        {"turnover", turnover}, {0}};
    unseen_at_start = unseen();
    return run(shapes, count > 1 ? words[1] : NULL);
}
