/* Calls of other allocators that programs mix with malloc and free: jemalloc's mallocx family, and old glibc's cfree.
 * With OWN_MALLOC the program has a malloc of its own, and those calls must reach that one. */
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

void *mallocx(size_t, int), *rallocx(void *, size_t, int);
size_t xallocx(void *, size_t, size_t, int), sallocx(const void *, int), nallocx(size_t, int);
void dallocx(void *, int), sdallocx(void *, size_t, int), cfree(void *);
enum { ZERO = 0x40, NO_TCACHE = 1 << 8, FIRST_ARENA = 1 << 20 };

#ifdef OWN_MALLOC
static int live;
void *malloc(size_t size) {
    static _Alignas(16) char room[1 << 20];
    static size_t used;
    return live++, used += (size + 15) / 16 * 16, room + sizeof room - used;
}
void free(void *block) { live -= block != NULL; }

int main(void) {
    int before = live;
    void *blocks[] = {mallocx(100, 0), malloc(100), malloc(100)};
    assert(live == before + 3);
    sdallocx(blocks[0], 100, 0), dallocx(blocks[1], 0), cfree(blocks[2]);
    return live != before;
}
#else
static int is_all(const char *bytes, size_t from, size_t to, char value) {
    while (from < to && bytes[from] == value) from++;
    return from >= to;
}

/* Grows a block and shrinks it again, where dirty memory has just been freed. */
static void resize(size_t size, int align_bits, int zero) {
    int flags = align_bits | zero | NO_TCACHE | FIRST_ARENA;
    free(memset(malloc(4 * size), 0xff, 4 * size));
    char *block = mallocx(size, flags);
    size_t usable = sallocx(block, 0), steps[] = {size + 1, 3 * size, size / 3 + 1};
    assert(nallocx(size, flags) >= size && usable >= nallocx(size, flags) && usable == malloc_usable_size(block));
    assert((uintptr_t)block % (1u << align_bits) == 0 && (!zero || is_all(block, 0, usable, 0)));
    for (int step = 0; step < 3; step++) {
        size_t kept = usable < steps[step] ? usable : steps[step];
        memset(block, 7, usable);
        assert(!rallocx(block, SIZE_MAX / 2, flags) && xallocx(block, 1, 0, flags) == sallocx(block, 0));
        char *moved = rallocx(block, steps[step], flags);
        size_t now = sallocx(moved, 0);
        assert(now >= steps[step] && (uintptr_t)moved % (1u << align_bits) == 0 && is_all(moved, 0, kept, 7));
        assert(!zero || is_all(moved, usable, now, 0));
        block = moved, usable = now;
    }
    sdallocx(block, steps[2], flags);
}

/* What a block gives up is zero when it comes back, even if the block never moved. */
static void shrink_and_grow(int flags) {
    char *block = rallocx(rallocx(memset(mallocx(1000, flags), 7, 1000), 600, flags), 1000, flags);
    assert(is_all(block, 0, 600, 7) && is_all(block, 600, 1000, 0));
    free(block);
}

int main(void) {
    size_t before = mallinfo2().uordblks;
    for (size_t size = 1; size < 3 << 20; size += 1 + size)
        for (int bits = 0; bits <= 12; bits += 6) resize(size, bits, 0), resize(size, bits, ZERO);
    for (size_t size = 1; size < 40000; size += 97) sdallocx(malloc(size), size, 0), free(mallocx(size, 0));
    shrink_and_grow(ZERO), shrink_and_grow(ZERO | 6);
    dallocx(malloc(10), 0), cfree(calloc(1, 100)), cfree(NULL);
    assert(!mallocx(SIZE_MAX / 2, 0) && !mallocx(1, 63) && nallocx(SIZE_MAX, 0) == 0 && nallocx(1, 63) == 0);
    return mallinfo2().uordblks != before || mallinfo2().hblks != 0;
}
#endif
