/* What a long-lived process needs. The argument names one case: "locked", "left", or "purged" with SNUG_PURGE_THREAD=1. */
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

static void *work(void *unused) {
    for (size_t size = 8; size < 20000; size += size / 4) free(memset(malloc(size), 1, size));
    return unused;
}

/* A small daemon with no privileges locks all its memory, and then goes on to allocate and to start threads. */
static void locked(void) {
    pthread_t threads[4];
    pthread_attr_t small;
    assert(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){8 << 20, 8 << 20}) == 0 || geteuid() != 0);
    assert(geteuid() != 0 || setuid(65534) == 0);
    work(NULL);
    assert(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
    assert(pthread_attr_init(&small) == 0 && pthread_attr_setstacksize(&small, 1 << 17) == 0);
    for (int i = 0; i < 4; i++) assert(pthread_create(&threads[i], &small, work, NULL) == 0);
    for (int i = 0; i < 1000; i++) memset(malloc(1000), 1, 1000);
    for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
}

/* The burst is too small for its frees to give it back, and mallinfo2 only looks. So only the thread can do it. */
static void expect_a_purge(void) {
    void *blocks[50];
    for (int i = 0; i < 50; i++) blocks[i] = memset(malloc(100000), 1, 100000);
    for (int i = 0; i < 50; i++) free(blocks[i]);
    assert(mallinfo2().arena > 2500000);
    while (mallinfo2().arena > 100000) usleep(50000);
}

static volatile sig_atomic_t was_signalled;
static void on_signal(int number) { was_signalled = number; }

/* It has a stack like the main thread's, and just the signals that that had. */
static void at_exit(void) {
    char buffer[4 << 20];
    sigset_t blocked;
    for (size_t at = sizeof buffer; at-- > 0;) ((volatile char *)buffer)[at] = 1;
    assert(raise(SIGUSR2) == 0 && was_signalled == SIGUSR2);
    assert(sigprocmask(SIG_BLOCK, NULL, &blocked) == 0 && sigismember(&blocked, SIGUSR1));
    assert(write(STDOUT_FILENO, "the handler ran\n", 16) == 16);
}

/* The process ends with its last thread. A signal that the program left blocked does not end it sooner. */
static void left(void) {
    sigset_t blocked;
    sigemptyset(&blocked), sigaddset(&blocked, SIGUSR1);
    assert(sigprocmask(SIG_BLOCK, &blocked, NULL) == 0 && kill(getpid(), SIGUSR1) == 0);
    assert(signal(SIGUSR2, on_signal) != SIG_ERR && atexit(at_exit) == 0);
    work(NULL);
    pthread_exit(NULL);
}

static void purged(void) {
    int status, number;
    sigset_t blocked;
    expect_a_purge();
    /* A signal that the program's own threads block waits for them. */
    sigemptyset(&blocked), sigaddset(&blocked, SIGUSR1);
    assert(sigprocmask(SIG_BLOCK, &blocked, NULL) == 0 && kill(getpid(), SIGUSR1) == 0);
    assert(sigwait(&blocked, &number) == 0);
    if (fork() == 0) alarm(30), expect_a_purge(), _exit(0);
    assert(wait(&status) > 0 && status == 0);
}

int main(int count, char **words) {
    alarm(60);
    if (strcmp(words[count - 1], "locked") == 0) locked();
    else if (strcmp(words[count - 1], "purged") == 0) purged(), left();
    else left();
    return 0;
}
