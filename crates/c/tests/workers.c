// A service as it is deployed:  workers MODE [FILE]. Each function leaves a number of bytes of its own, which
// scripts/deployments looks for. With -DPLUGIN it is a plugin.
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <execinfo.h>
#include <limits.h>
#include <pthread.h>
#include <snug.h>
#include <spawn.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define SITE(name, size) __attribute__((noipa)) void *name(void) { void *volatile block = malloc(size); return block; }

#ifdef PLUGIN
static SITE(private_leak, 700)
void *exported_leak(void) { void *volatile block = private_leak(); return block; }
#else
SITE(in_parent, 100)
SITE(in_worker, 201)
SITE(in_spawned, 300)
SITE(in_daemon, 400)
SITE(in_survivor, 64 << 20)
SITE(before_start, 24)
SITE(while_running, 24)
SITE(while_paused, 24)
SITE(freed_elsewhere, 24)

static pthread_barrier_t turn;
static void *volatile handed;

static void *churn(void *nothing) {
    for (;;) free(strdup("text"));
    return nothing;
}

static void succeeds(pid_t child) {
    int status = -1;
    assert(waitpid(child, &status, 0) == child && status == 0);
}

// Two workers, a program of its own, and a daemon that outlives all.
static void start_all(char *program) {
    pthread_t thread;
    pid_t child;
    in_parent();
    pthread_create(&thread, NULL, churn, NULL);
    for (int worker = 0; worker < 2; worker++) {
        if ((child = fork()) == 0) in_worker(), (worker ? _exit : exit)(0);
        succeeds(child);
    }
    assert(posix_spawn(&child, program, NULL, NULL, (char *[]){program, "spawned", NULL}, environ) == 0);
    succeeds(child);
    if (fork() == 0 && daemon(0, 0) == 0) usleep(200000), in_daemon();
}

// Its cache is warm and bound when the profile starts. Its first call after that is a free or an allocation.
static void *warm(void *frees_first) {
    for (int round = 0; round < 2; round++) {
        for (int call = 0; call < 300; call++) free(before_start());
        pthread_barrier_wait(&turn);
        pthread_barrier_wait(&turn);
        if (frees_first) free(handed);
        while_running();
        pthread_barrier_wait(&turn);
        pthread_barrier_wait(&turn);
    }
    return NULL;
}

#define FAILS(call, code) assert((call) == -1 && errno == (code))

static void control(void) {
    pthread_t threads[2];
    FAILS(snug_profile_write("never.pb.gz"), ESRCH);
    FAILS(snug_profile_pause(), ESRCH);
    pthread_barrier_init(&turn, NULL, 3);
    for (int number = 0; number < 2; number++) pthread_create(&threads[number], NULL, warm, number ? &turn : NULL);
    for (int round = 0; round < 2; round++) {
        pthread_barrier_wait(&turn);
        assert(snug_profile_start(1) == 0);
        FAILS(snug_profile_start(0), EBUSY);
        handed = freed_elsewhere();
        pthread_barrier_wait(&turn);
        pthread_barrier_wait(&turn);
        void *sampled = while_running();
        assert(snug_profile_pause() == 0);
        while_paused(), free(sampled);
        assert(snug_profile_start(0) == 0);
        while_running();
        pid_t child = fork();
        if (child == 0) in_worker(), _exit(snug_profile_write("child.pb.gz"));
        succeeds(child);
        snug_profile_stop();
        if ((child = fork()) == 0) _exit(snug_profile_write("never.pb.gz") + 1);
        succeeds(child);
        assert(snug_profile_write(round ? "second.pb.gz" : "first.pb.gz") == 0);
        pthread_barrier_wait(&turn);
    }
    FAILS(snug_profile_write("none/heap.pb.gz"), ENOENT);
    FAILS(snug_profile_write(NULL), EINVAL);
}

static void *after_main(void *nothing) {
    for (char path[1]; readlink("/proc/self/exe", path, 1) >= 0;) usleep(1000);
    return in_survivor(), nothing;
}

// It has the least stack that a thread can have, and a cancellation is pending.
static void *fork_and_exit(void *nothing) {
    pthread_cancel(pthread_self());
    pid_t child = fork();
    if (child == 0) in_worker(), exit(7);
    int status = 0;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL);
    assert(waitpid(child, &status, 0) == child && WEXITSTATUS(status) == 7);
    pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, NULL);
    in_parent(), exit(5);
    return nothing;
}

// Nothing may go wrong for the program if its profile cannot be written.
static void constrain(const char *how) {
    in_parent();
    if (!strcmp(how, "files")) setrlimit(RLIMIT_FSIZE, &(struct rlimit){0, 0});
    if (!strcmp(how, "memory") && setrlimit(RLIMIT_AS, &(struct rlimit){0, 0}) == 0) while (in_worker()) {}
    if (!strcmp(how, "errors") && close(2) == 0) assert(fopen("data", "w") && rmdir("gone") == 0);
}

int main(int count, char **words) {
    const char *mode = words[1], *file = words[count - 1];
    pthread_t thread;
    alarm(60);
    if (!strcmp(mode, "all")) start_all(words[0]);
    if (!strcmp(mode, "spawned")) in_spawned();
    if (!strcmp(mode, "control")) control();
    if (!strcmp(mode, "left")) pthread_create(&thread, NULL, after_main, NULL), pthread_exit(NULL);
    if (!strcmp(mode, "constrained")) constrain(file);
    if (!strcmp(mode, "small")) {
        pthread_attr_t least;
        // glibc loads its unwinder now, and not on that stack.
        backtrace((void *[1]){NULL}, 1);
        pthread_attr_init(&least);
        pthread_attr_setstacksize(&least, PTHREAD_STACK_MIN);
        pthread_create(&thread, &least, fork_and_exit, NULL), pthread_join(thread, NULL);
    }
    if (!strcmp(mode, "forever") && fork() >= 0) for (;;) in_worker(), usleep(1000);
    if (!strcmp(mode, "replaced")) assert(rename(file, words[0]) == 0), in_parent(), usleep(500000);
    if (strstr(mode, "plugin")) {
        void *plugin = dlopen(file, RTLD_NOW), *(*leak)(void) = dlsym(plugin, "exported_leak");
        if (!strcmp(mode, "plugin-deleted-first")) unlink(file);
        leak();
        if (!strcmp(mode, "plugin-deleted-later")) usleep(500000), unlink(file);
        dlclose(plugin);
    }
}
#endif
