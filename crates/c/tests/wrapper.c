/* A program that wraps malloc and its kin around glibc's other names for them, but not free. */
#define _GNU_SOURCE
#undef NDEBUG
#include "glibc.h"
#include <assert.h>
#include <stdlib.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t), *__libc_valloc(size_t), *__libc_pvalloc(size_t), __libc_free(void *);
static int calls;

void *malloc(size_t size) { return calls++, __libc_malloc(size); }
void *calloc(size_t count, size_t size) { return calls++, __libc_calloc(count, size); }
void *realloc(void *block, size_t size) { return calls++, __libc_realloc(block, size); }
void *memalign(size_t alignment, size_t size) { return calls++, __libc_memalign(alignment, size); }
void *valloc(size_t size) { return calls++, __libc_valloc(size); }
void *pvalloc(size_t size) { return calls++, __libc_pvalloc(size); }

int main(void) {
    calls = 0;
    void *blocks[] = {malloc(1), calloc(2, 3), realloc(NULL, 4), memalign(64, 5), valloc(6), pvalloc(7)};
    assert(calls == 6);
    for (int i = 0; i < 6; i++) (i % 2 ? free : __libc_free)(blocks[i]);
    void *(*operator_new)(size_t) = (void *(*)(size_t))dlsym(RTLD_DEFAULT, "_Znwm");
    calls = 0;
    free(operator_new(8));
    assert(calls == 1 && glibc_malloc_is_unused());
    return 0;
}
