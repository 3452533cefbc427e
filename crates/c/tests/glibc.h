/* What the tests ask of glibc's own malloc. They define _GNU_SOURCE. */
#include <dlfcn.h>
#include <malloc.h>

/* Whether it was never used. A static program does not have it at all. */
static inline int glibc_malloc_is_unused(void) {
    void *library = NULL;
#ifndef STATIC
    library = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    if (!library) return 0;
#endif
    return !library || ((struct mallinfo2(*)(void))dlsym(library, "mallinfo2"))().arena == 0;
}
