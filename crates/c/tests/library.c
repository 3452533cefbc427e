/* A library whose constructor registers fork handlers. They take the lock that it holds while it allocates and opens
 * streams, and they end its worker thread and start another. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_t worker;
static atomic_int has_worker, must_stop;

void library_call(void) {
    pthread_mutex_lock(&guard);
    free(malloc(200000));
    fclose(fopen("/dev/null", "r"));
    pthread_mutex_unlock(&guard);
}

void library_call_back(void (*callback)(void)) {
    pthread_mutex_lock(&guard);
    callback();
    pthread_mutex_unlock(&guard);
}

static void *work(void *unused) {
    for (int size = 1; size < 40 || !must_stop; size++) free(malloc(size % 3000));
    return unused;
}

void library_start(void) {
    must_stop = 0;
    has_worker = pthread_create(&worker, NULL, work, NULL) == 0;
}

static void prepare(void) {
    must_stop = 1;
    if (has_worker) pthread_join(worker, NULL);
    pthread_mutex_lock(&guard);
}

static void in_child(void) { pthread_mutex_unlock(&guard); }

static void in_parent(void) {
    in_child();
    if (has_worker) library_start();
}

__attribute__((constructor(101))) static void start(void) { pthread_atfork(prepare, in_parent, in_child); }
