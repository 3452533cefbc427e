/* Loads tests/plugin again and again, and has a thread use it that ends after it is gone, while others fork. */
#undef NDEBUG
#include <assert.h>
#include <dlfcn.h>
#include <linux/membarrier.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_barrier_t step;

static void *use(void *work) {
    static int uses;
    assert(((size_t(*)(void))work)() == 1000);
    /* To register for the fence sleeps in a process with threads, so neither the loading nor the first calls do it. */
    assert(uses++ > 0 || syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0) == -1);
    pthread_barrier_wait(&step), pthread_barrier_wait(&step);
    return NULL;
}

static void *keep_forking(void *unused) {
    /* So it is often interrupted just as it goes to call a handler. */
    assert(nice(8) != -1);
    for (;;) {
        pid_t child = fork();
        if (child == 0) _exit(0);
        waitpid(child, NULL, 0);
    }
    return unused;
}

static long pages(void) {
    long count = 0;
    FILE *figures = fopen("/proc/self/statm", "r");
    assert(fscanf(figures, "%ld", &count) == 1 && fclose(figures) == 0);
    return count;
}

int main(int count, char **arguments) {
    pthread_t thread;
    long before = 0;
    alarm(100);
    pthread_barrier_init(&step, NULL, 2);
    for (int i = 0; i < 8; i++) pthread_create(&thread, NULL, keep_forking, NULL);
    for (int round = 0; round < 100; round++) {
        void *library = dlopen(arguments[count - 1], RTLD_NOW);
        assert(library && pthread_create(&thread, NULL, use, dlsym(library, "work")) == 0);
        pthread_barrier_wait(&step);
        assert(dlclose(library) == 0);
        pthread_barrier_wait(&step);
        pthread_join(thread, NULL);
        if (round == 20) before = pages();
    }
    assert(pages() < before + 50);
    _exit(0);
}
