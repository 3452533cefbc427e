/* What compaction leaves of a heap that has lost four blocks in five, at random:  compaction SIZES MIB [ORDER [PAUSE_MS]]
 * SIZES is LEAST-MOST, evenly spread, or LEAST~MOST, with each doubling as likely as the next. The blocks are visited in the
 * ORDER "shuffled", "oldest" or "newest". It needs libsnug.so preloaded. It prints the growth of resident memory over the live
 * bytes: before, at most during the passes, and after two passes and a trim. Then the share of the blocks that each of three
 * passes moved, and the nanoseconds for a block in the first pass, in the third, and for a free. */
#define _GNU_SOURCE
#include <malloc.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

__attribute__((weak)) void *snug_compact(void *block);

typedef struct {
    unsigned char *bytes;
    size_t size;
} Entry;

static uint64_t state = 1;

static double uniform(void) {
    state += 0x2545f4914f6cdd1d;
    uint64_t mixed = (state ^ state >> 32) * 0xd6e8feb86659fd93;
    return (double)((mixed ^ mixed >> 32) >> 11) / 0x1p53;
}

static double resident(void) {
    long pages = 0, shared = 0;
    FILE *file = fopen("/proc/self/statm", "r");
    if (!file || fscanf(file, "%*d %ld %ld", &pages, &shared) != 2) abort();
    fclose(file);
    return (double)(pages - shared) * (double)getpagesize();
}

static double nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static void swap(Entry *one, Entry *other) {
    Entry kept = *one;
    *one = *other;
    *other = kept;
}

int main(int argc, char **argv) {
    double least, most;
    char spread;
    if (argc < 3 || !snug_compact || sscanf(argv[1], "%lf%c%lf", &least, &spread, &most) != 3) return 2;
    const char *order = argc > 3 ? argv[3] : "shuffled";
    size_t total = (size_t)atoi(argv[2]) << 20, room = total / (size_t)least + 1, count = 0, kept = 0;
    Entry *entries = mmap(NULL, room * sizeof *entries, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    for (size_t bytes = 0; bytes < total; bytes += entries[count++].size)
        entries[count].size = (size_t)(spread == '~' ? least * pow(most / least, uniform()) : least + (most - least) * uniform());

    double base = resident(), live = 0;
    for (size_t i = 0; i < count; i++) entries[i].bytes = memset(malloc(entries[i].size), (int)entries[i].size, entries[i].size);
    for (size_t i = 0; i < count; i++)
        if (uniform() < 0.2) live += (double)entries[i].size, swap(&entries[kept++], &entries[i]);
    for (size_t i = count; i > kept; i--) {
        swap(&entries[kept + (size_t)(uniform() * (double)(i - kept))], &entries[i - 1]);
        free(entries[i - 1].bytes);
    }
    for (int waited = 0; argc > 4 && waited < atoi(argv[4]); waited++) free(malloc(8)), usleep(1000);
    for (size_t i = kept; i > 1 && strcmp(order, "shuffled") == 0; i--) swap(&entries[(size_t)(uniform() * (double)i)], &entries[i - 1]);
    for (size_t i = 0; i < kept / 2 && strcmp(order, "newest") == 0; i++) swap(&entries[i], &entries[kept - 1 - i]);

    double before = resident() - base, highest = before, after = 0, moved[3] = {0}, took[4] = {0};
    for (int pass = 0; pass < 3; pass++) {
        for (size_t part = 0; part < 16; part++) {
            double start = nanos();
            for (size_t i = kept * part / 16; i < kept * (part + 1) / 16; i++) {
                unsigned char *now = snug_compact(entries[i].bytes);
                moved[pass] += now != entries[i].bytes;
                entries[i].bytes = now;
            }
            took[pass] += nanos() - start;
            highest = fmax(highest, resident() - base);
        }
        if (pass == 1) malloc_trim(0), after = resident() - base;
    }
    for (size_t i = 0; i < kept; i++)
        for (size_t at = 0; at < entries[i].size; at++)
            if (entries[i].bytes[at] != (unsigned char)entries[i].size) abort();
    took[3] = nanos();
    for (size_t i = 0; i < kept; i++) free(entries[i].bytes);
    double blocks = (double)kept, freeing = nanos() - took[3];
    printf("%.2f %.2f %.2f  %.2f %.2f %.3f  %.0f %.0f %.0f\n", before / live, highest / live, after / live, moved[0] / blocks,
           moved[1] / blocks, moved[2] / blocks, took[0] / blocks, took[2] / blocks, freeing / blocks);
    return 0;
}
