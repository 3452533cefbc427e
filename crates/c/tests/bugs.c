/* Bugs for guarded blocks to catch, and faults that are none of theirs:  bugs KIND [sigaction|signal|sysv]
 * With the second word, the program installs a handler of its own by that call, after its blocks are allocated.
 * scripts/servers looks for the lines that have a mark. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

__attribute__((noinline)) static char *make(size_t size) {
    return memset(malloc(size), 1, size); /* allocation */
}

__attribute__((noinline)) static void *discard(void *block) {
    free(block); /* free */
    return NULL;
}

__attribute__((noinline)) static char look(volatile char *place) {
    return *place; /* read */
}

__attribute__((noinline)) static void change(volatile char *place) {
    *place = 2; /* write */
}

static void on_fault(int number) {
    assert(write(2, "own handler\n", 12) == 12);
    _exit(number == SIGSEGV ? 3 : 4);
}

static void install(const char *how) {
    struct sigaction own = {.sa_handler = on_fault}, old;
    if (strcmp(how, "sigaction") == 0) assert(sigaction(SIGSEGV, &own, &old) == 0 && old.sa_handler == SIG_DFL);
    if (strcmp(how, "signal") == 0) assert(signal(SIGSEGV, on_fault) == SIG_DFL);
    /* The library does not see this call, and gets in front again at its next guarded block. */
    if (strcmp(how, "sysv") == 0) sysv_signal(SIGSEGV, on_fault), free(make(1));
}

/* Uses blocks in every way that is right. */
static void *behave(void *unused) {
    for (size_t size = 0; size < 40000; size += 1 + size / 8) {
        char *zeroed = calloc(size, 1), *aligned = aligned_alloc(256, size), *grown = make(size);
        assert((size_t)zeroed % 16 == 0 && (size_t)aligned % 256 == 0 && malloc_usable_size(grown) >= size);
        memset(aligned, 3, malloc_usable_size(aligned));
        grown = realloc(realloc(grown, 2 * size + 1), size + 1);
        for (size_t at = 0; at < size; at++) assert(zeroed[at] == 0 && grown[at] == 1);
        free(zeroed), free(aligned), free(grown);
    }
    return unused;
}

#define IS(name) (strcmp(argv[1], name) == 0)

int main(int argc, char **argv) {
    /* Blocks that live for ever must not keep all others out of the pool. */
    for (int count = 0; count < 2000; count++) make(24);
    char *block = make(48), *odd = make(41), *large = make(20000);
    pthread_t threads[4];
    if (argc > 2) install(argv[2]);
    if (IS("read-after-free")) discard(block), look(block + 8);
    if (IS("write-after-free")) pthread_create(threads, NULL, discard, large), pthread_join(threads[0], NULL), change(large + 9999);
    if (IS("use-after-realloc")) odd = realloc(block, 47), look(block);
    if (IS("overrun")) look(block + 48);
    if (IS("small-overrun")) change(odd + 41), discard(odd);
    if (IS("underrun")) change(block - 1), discard(block);
    if (IS("double-free")) discard(block), discard(block);
    if (IS("inner-free")) discard(block + 16);
    if (IS("wild")) change((char *)(size_t)argc);
    if (IS("sent")) kill(getpid(), SIGSEGV), pause();
    if (IS("none")) {
        for (int i = 0; i < 4; i++) assert(pthread_create(threads + i, NULL, behave, NULL) == 0);
        for (int i = 0, status; i < 20; i++) {
            if (fork() == 0) alarm(60), install("sigaction"), _exit(behave(NULL) != NULL);
            assert(wait(&status) > 0 && status == 0);
        }
        for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
    }
    return 0;
}
