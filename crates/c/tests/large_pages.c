/* Plays a system whose pages have PAGE bytes, whatever the processor: it refuses an address within a page, and rounds a
 * length up to whole ones. Live blocks must keep their bytes, and memory must still go back. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

static size_t whole(size_t bytes) { return (bytes + PAGE - 1) / PAGE * PAGE; }
static void expect_whole(void *start, size_t len) { assert((size_t)start % PAGE == 0 && len % PAGE == 0); }

int getpagesize(void) { return PAGE; }

int madvise(void *start, size_t len, int advice) {
    return expect_whole(start, len), syscall(SYS_madvise, start, len, advice);
}

int munmap(void *start, size_t len) { return expect_whole(start, len), syscall(SYS_munmap, start, len); }

void *mmap(void *hint, size_t len, int access, int flags, int file, off_t offset) {
    expect_whole(hint, len);
    if (flags & MAP_FIXED) return (void *)syscall(SYS_mmap, hint, len, access, flags, file, offset);
    size_t first = syscall(SYS_mmap, hint, len + PAGE, access, flags, file, offset), start = whole(first);
    if (first == (size_t)MAP_FAILED) return MAP_FAILED;
    if (start > first) syscall(SYS_munmap, first, start - first);
    syscall(SYS_munmap, start + len, first + PAGE - start);
    return (void *)start;
}

/* A mapping never moves, for the real system could put it within a page. */
void *mremap(void *start, size_t old, size_t len, int flags, ...) {
    return (void)flags, expect_whole(start, old | len), (void *)syscall(SYS_mremap, start, old, len, 0);
}

int main(void) {
    enum { COUNT = 600 };
    static char *blocks[COUNT];
    static const size_t sizes[] = {48, 900, 9000, 70000, 300000, 5 << 20};
    for (size_t kind = 0; kind < sizeof sizes / sizeof *sizes; kind++) {
        size_t size = sizes[kind], count = size > 100000 ? 12 : COUNT;
        for (size_t i = 0; i < count; i++) blocks[i] = memset(malloc(size), 7, size);
        for (size_t i = 0; i < count; i += 2) free(blocks[i]), blocks[i + 1] = realloc(blocks[i + 1], size - 1);
        assert(malloc_trim(0) || size < 2 * PAGE);
        for (size_t i = 1; i < count; i += 2) {
            assert(blocks[i][0] == 7 && memcmp(blocks[i], blocks[i] + 1, size - 2) == 0);
            free(blocks[i]);
        }
    }
    malloc_trim(0);
    return mallinfo2().arena > 4 * PAGE;
}
