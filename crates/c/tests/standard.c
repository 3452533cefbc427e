/* The malloc family against the C standard and the manual pages. Build it with -fno-builtin. */
#define _GNU_SOURCE
#undef NDEBUG
#include "glibc.h"
#include "snug.h"
#include <assert.h>
#include <errno.h>
#include <malloc.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define FAILS(call, code) (errno = 0, (call) == NULL && errno == (code))

static const size_t SIZES[] = {0, 1, 8, 24, 100, 4096, 8192, 70000, 131073, 1 << 20, 5 << 20};
#define EACH_SIZE(size) for (size_t size##_at = 0, size; size##_at < 11 && (size = SIZES[size##_at], 1); size##_at++)
static volatile size_t most = SIZE_MAX;

static int all_are(const void *block, size_t len, unsigned char byte) {
    while (len--) if (((const unsigned char *)block)[len] != byte) return 0;
    return 1;
}

/* Checks a block, dirties all of it, and frees it. */
static void use(void *block, size_t size, size_t alignment) {
    assert(block && (uintptr_t)block % alignment == 0 && malloc_usable_size(block) >= size);
    memset(block, 0xff, malloc_usable_size(block));
    errno = EDOM;
    free(block);
    assert(errno == EDOM);
}

static void sizes_and_alignments(void) {
    const size_t page = (size_t)sysconf(_SC_PAGESIZE);
    EACH_SIZE(size) {
        void *one = malloc(size), *other = calloc(1, size);
        assert(one != other && all_are(other, size, 0));
        use(one, size, 16);
        use(other, size, 16);
        use(realloc(NULL, size), size, 16);
        use(valloc(size), size, page);
        use(pvalloc(size), (size + page - 1) / page * page, page);
        free_sized(malloc(size), size);
        use(memalign(0, size), size, 16);
        use(memalign(48, size), size, 64);
        use(memalign(4097, size), size, 8192);
        for (size_t alignment = 1; alignment <= 1 << 26; alignment *= 4) {
            use(aligned_alloc(alignment, size), size, alignment);
            use(memalign(alignment, size), size, alignment);
            assert(posix_memalign(&one, alignment * sizeof(void *), size) == 0);
            use(realloc(one, size + 5), size + 5, 16);
            free_aligned_sized(aligned_alloc(alignment, size), alignment, size);
        }
    }
    free(NULL);
    free_sized(NULL, 0);
    assert(malloc_usable_size(NULL) == 0);
}

static void reallocation(void) {
    EACH_SIZE(from) EACH_SIZE(to) {
        void *block = malloc(from);
        size_t usable = malloc_usable_size(block);
        memset(block, 7, usable);
        errno = 0;
        block = reallocarray(block, to, 1);
        assert(to == 0 ? !block && errno == 0 : all_are(block, usable < to ? usable : to, 7));
        free(block);
    }
}

static void failures(void) {
    char *block = strdup("whole");
    void *untouched = &untouched;
    const size_t impossible[] = {most, most - 4096, most / 2 + 1, most / 2, most / 4};
    for (int i = 0; i < 5; i++) {
        size_t size = impossible[i];
        assert(FAILS(malloc(size), ENOMEM) && FAILS(calloc(1, size), ENOMEM) && FAILS(calloc(size, size), ENOMEM));
        assert(FAILS(realloc(block, size), ENOMEM) && FAILS(reallocarray(block, size, 8), ENOMEM));
        assert(FAILS(aligned_alloc(64, size), ENOMEM) && FAILS(valloc(size), ENOMEM) && FAILS(pvalloc(size), ENOMEM));
        errno = 0;
        assert(posix_memalign(&untouched, 64, size) == ENOMEM && errno == 0);
    }
    assert(FAILS(aligned_alloc(most / 2 + 1, 1), ENOMEM) && FAILS(memalign(most / 2 + 2, 1), EINVAL));
    for (size_t alignment = 0; alignment < 100; alignment += 12) {
        assert(FAILS(aligned_alloc(alignment, 8), EINVAL));
        assert(posix_memalign(&untouched, alignment, 8) == EINVAL);
    }
    assert(posix_memalign(&untouched, sizeof(void *) / 2, 8) == EINVAL);
    assert(untouched == &untouched && strcmp(block, "whole") == 0);
    free(block);
}

static void trimming(void) {
    use(malloc(1 << 20), 1 << 20, 16);
    assert(malloc_trim(0) == 1 && malloc_trim(0) == 0);

    /* The system refuses to discard a locked page, which must not count as zero or show in errno. */
    void *kept = malloc(200000), *locked = malloc(200000);
    memset(locked, 1, 200000);
    mlock(locked, 4096);
    free(locked);
    errno = 0;
    malloc_trim(0);
    assert(errno == 0 && all_are(calloc(1, 200000), 200000, 0));
    free(kept);
}

static void fixed_heap(void) {
    static unsigned char buffer[4099];
    char message[200] = "?";
    assert(FAILS(snug_heap_init(NULL, 4096), EINVAL) && FAILS(snug_heap_init(buffer, 150), EINVAL));
    assert(all_are(buffer, sizeof buffer, 0));
    /* What fits in a buffer of a given size must never become less. */
    static _Alignas(16) unsigned char tight[256];
    assert(snug_heap_alloc(snug_heap_init(tight, sizeof tight), 36, SNUG_FIT_BEST));
    snug_heap *heap = snug_heap_init(buffer + 3, 4096);
    unsigned char *block = snug_heap_realloc(heap, NULL, 100, SNUG_FIT_NEXT);
    assert(block > buffer && (uintptr_t)block % 16 == 0 && snug_heap_alloc(heap, 100, SNUG_FIT_WORST));
    memset(block, 5, 100);
    assert(FAILS(snug_heap_realloc(heap, block, 5000, SNUG_FIT_BEST), ENOMEM));
    assert(FAILS(snug_heap_alloc(heap, most, SNUG_FIT_BEST), ENOMEM) && FAILS(snug_heap_alloc(heap, 8, 4), EINVAL));
    block = snug_heap_realloc(heap, block, 2000, SNUG_FIT_FIRST);
    assert(all_are(block, 100, 5) && snug_heap_check(heap, message, sizeof message) == 0 && !*message);
    assert(snug_heap_save(heap, "/no such folder/heap.json") == -1 && errno == ENOENT);
    memset(block - 4, 0, 4);
    assert(snug_heap_check(heap, message, sizeof message) == -1 && strstr(message, "header is damaged at offset"));
    assert(snug_heap_check(heap, message, 4) == -1 && strlen(message) == 3);
}

static int says(FILE *stream, const char *format, size_t figure) {
    char text[2048] = "", wanted[100];
    snprintf(wanted, sizeof wanted, format, figure);
    return fflush(stream) == 0 && pread(fileno(stream), text, sizeof text - 1, 0) > 0 && strstr(text, wanted);
}

/* Those after the first are staggered, and a free has only their addresses to go by. */
static void equal_large_blocks(void) {
    enum { SIZE = 5 << 20 };
    for (int round = 0; round < 3; round++) {
        char *blocks[6];
        for (int i = 0; i < 6; i++) blocks[i] = memset(malloc(SIZE), 0xff, SIZE);
        assert((uintptr_t)blocks[4] % 4096 != (uintptr_t)blocks[5] % 4096 || round > 0);
        blocks[5] = realloc(blocks[5], 20 * SIZE);
        assert(blocks[5][0] == (char)0xff && blocks[5][SIZE - 1] == (char)0xff);
        for (int i = 0; i < 6; i++) assert(malloc_usable_size(blocks[i]) >= SIZE), free(blocks[i]);
    }
}

static void reports(void) {
    assert(mallopt(M_ARENA_MAX, 2) == 1 && mallopt(M_MMAP_THRESHOLD, 1 << 20) == 1);
    FILE *info = tmpfile(), *stats = tmpfile();
    struct mallinfo2 before = mallinfo2();
    void *blocks[100], *large = malloc(64 << 20);
    for (int i = 0; i < 100; i++) blocks[i] = malloc(1000);
    struct mallinfo2 after = mallinfo2();
    assert(after.hblks == before.hblks + 1 && (after.hblkhd - before.hblkhd) >> 20 == 64);
    size_t small = after.uordblks - before.uordblks;
    assert(small >= 100 * 1000 && small < 100 * 1100 && after.arena == after.uordblks + after.fordblks);
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    assert((size_t)mallinfo().uordblks == after.uordblks && (size_t)mallinfo().hblkhd == after.hblkhd);

    assert(malloc_info(1, info) == -1 && errno == EINVAL && malloc_info(0, info) == 0);
    assert(says(info, "<malloc version=\"%zu\">", 1) && says(info, "size=\"%zu\"/>\n<system", after.hblkhd));
    int saved = dup(2);
    dup2(fileno(stats), 2);
    after = mallinfo2();
    malloc_stats();
    dup2(saved, 2);
    assert(says(stats, "in use bytes     = %10zu\n", after.uordblks + after.hblkhd));

    for (int i = 0; i < 100; i++) free(blocks[i]);
    free(large);
    assert(mallinfo2().uordblks == after.uordblks - small && mallinfo2().hblks == before.hblks);
    malloc_trim(0);
    assert(mallinfo2().arena < after.arena);
}

/* A block that has just been freed waits in the thread's cache, and the reports read its header. */
static void reports_of_damage(void) {
    FILE *info = tmpfile(), *stats = tmpfile();
    assert(setvbuf(info, NULL, _IONBF, 0) == 0);
    void *blocks[9];
    for (int i = 0; i < 9; i++) blocks[i] = malloc(3000);
    free(blocks[4]);
    volatile uint32_t *header = (uint32_t *)blocks[4] - 1, sound = *header;
    int saved = dup(2);
    dup2(fileno(stats), 2);
    *header = 0;
    malloc_stats();
    int status = malloc_info(0, info);
    *header = sound;
    dup2(saved, 2);
    assert(says(stats, "DAMAGED   a block's header is damaged", 0) && says(stats, "(address %#zx)\n", (size_t)header));
    assert(status == 0 && says(info, "(address %#zx) -->\n<malloc", (size_t)header));
    for (int i = 0; i < 9; i++) if (i != 4) free(blocks[i]);
}

int main(void) {
    sizes_and_alignments();
    reallocation();
    failures();
    trimming();
    equal_large_blocks();
    fixed_heap();
    reports();
    reports_of_damage();
    assert(glibc_malloc_is_unused());
    return 0;
}
