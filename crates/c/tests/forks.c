/* fork and exit at awkward moments. It is linked with library.c, and ends by its alarm if it hangs. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

void library_call(void), library_start(void);

static volatile sig_atomic_t forks, is_child;
static FILE *text;

static void expect_success(pid_t child) {
    int status;
    assert(waitpid(child, &status, 0) == child && status == 0);
}

static void set_timer(void) { setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value = {0, 100}}, NULL); }

/* The child goes on with the call that was interrupted. */
static void on_signal(int number) {
    pid_t child = fork();
    if (child == 0) {
        is_child = number, alarm(20);
        return;
    }
    expect_success(child);
    forks++, set_timer();
}

static void from_a_signal_handler(void) {
    signal(SIGVTALRM, on_signal);
    set_timer();
    while (forks < 100 && !is_child) free(malloc(200000)), free(realloc(malloc(300000), 5 << 20));
    free(malloc(200000));
    if (is_child) _exit(0);
    signal(SIGVTALRM, SIG_IGN);
}

static void *kept[50];

static void tidy_up(void) {
    for (int i = 0; i < 50; i++) free(kept[i]), free(memset(malloc(i * 9000 + 1), 1, i * 9000 + 1));
}

static void exit_from_a_signal_handler(void) {
    for (int round = 0; round < 40; round++) {
        pid_t child = fork();
        if (child == 0) {
            alarm(20);
            for (int i = 0; i < 50; i++) kept[i] = malloc(i * 9000);
            atexit(tidy_up);
            signal(SIGVTALRM, exit);
            for (set_timer();;) free(malloc(200000));
        }
        int status;
        assert(waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == SIGVTALRM);
    }
}

static void read_lines(void) {
    char *lines[400] = {0};
    rewind(text);
    for (size_t i = 0, room = 0; i < 400; i++, room = 0) assert(getline(&lines[i], &room, text) > 0);
    for (int i = 0; i < 400; i++) free(lines[i]);
}

static void flush_all(void) { fflush(NULL); }

static void fork_once(void) {
    pid_t child = fork();
    if (child == 0) {
        alarm(20);
        library_call();
        _exit(0);
    }
    expect_success(child);
}

static void *repeat(void *work) {
    for (;; usleep(50)) ((void (*)(void))work)();
    return NULL;
}

static void start(void (*work)(void)) { assert(pthread_create(&(pthread_t){0}, NULL, repeat, (void *)work) == 0); }

static void fork_and_leave(void) {
    pid_t child = fork();
    if (child == 0) _exit(0);
    expect_success(child);
}

static void exit_while_others_fork(void) {
    for (int round = 0; round < 100; round++) {
        pid_t child = fork();
        if (child == 0) {
            alarm(20);
            start(fork_and_leave), start(fork_and_leave);
            usleep(300 + round * 7);
            exit(0);
        }
        expect_success(child);
    }
}

int main(void) {
    alarm(100);
    from_a_signal_handler();
    exit_from_a_signal_handler();
    exit_while_others_fork();
    text = tmpfile();
    for (int i = 0; i < 400; i++) fprintf(text, "%*d\n", 20 + i % 100, i);
    library_start();
    start(read_lines), start(flush_all), start(library_call);
    for (int round = 0; round < 300; round++) fork_once();
    _exit(0);
}
