/* A C library that knows nothing of the heap behind malloc. Firmware and a WebAssembly module link it. */
#include <stddef.h>
#include <stdint.h>

#ifdef WITH_NEWLIB
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>
#else
void *malloc(size_t), *calloc(size_t, size_t), *realloc(void *, size_t), *aligned_alloc(size_t, size_t), free(void *);
int posix_memalign(void **, size_t, size_t);
size_t malloc_usable_size(void *);
#endif

#define CHECK(condition) if (!(condition)) return __LINE__
#define IS_ALIGNED(block, align) ((block) != NULL && (uintptr_t)(block) % (align) == 0)

/* `count` copies of `text`, in a block that grows for each. */
char *repeat(const char *text, size_t count) {
    char *all = calloc(1, 1);
    for (size_t len = 0; all != NULL && count > 0; count--) {
        for (const char *next = text; *next != 0; next++) {
            char *longer = realloc(all, len + 2);
            if (longer == NULL) {
                free(all);
                return NULL;
            }
            all = longer;
            all[len++] = *next;
            all[len] = 0;
        }
    }
    return all;
}

/* The line of the first check that fails, or zero. If none does, every block has been freed. */
int first_failed_check(void) {
    unsigned char *dirty = malloc(200);
    CHECK(IS_ALIGNED(dirty, _Alignof(max_align_t)) && malloc_usable_size(dirty) >= 200);
    for (int i = 0; i < 200; i++) dirty[i] = 0xff;
    CHECK(realloc(dirty, PTRDIFF_MAX) == NULL && dirty[199] == 0xff);
    free(dirty);

    unsigned char *clean = calloc(50, 4);
    CHECK(clean == dirty && calloc(SIZE_MAX / 2 + 2, 2) == NULL);
    for (int i = 0; i < 200; i++) CHECK(clean[i] == 0);

    size_t no_power_of_two = 48;
    void *line = aligned_alloc(64, 128), *page = NULL, *empty = malloc(0);
    CHECK(IS_ALIGNED(line, 64) && IS_ALIGNED(empty, _Alignof(max_align_t)) && aligned_alloc(no_power_of_two, 96) == NULL);
    CHECK(posix_memalign(&page, 512, 10) == 0 && IS_ALIGNED(page, 512));
    free(clean), free(line), free(page), free(empty), free(NULL);

#ifdef WITH_NEWLIB
    /* newlib's own strdup calls _malloc_r. */
    char *copy = strdup("from newlib");
    CHECK(copy != NULL && strcmp(copy = _realloc_r(_REENT, copy, 500), "from newlib") == 0);
    CHECK(_malloc_usable_size_r(_REENT, copy) >= 500 && errno == 0);
    CHECK(_calloc_r(_REENT, 1000, 1000) == NULL && errno == ENOMEM);
    void *wide = _memalign_r(_REENT, 128, 1);
    CHECK(IS_ALIGNED(wide, 128));
    free(copy), _free_r(_REENT, wide);
#endif
    return 0;
}
