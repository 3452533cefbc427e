// What a program may do on glibc's malloc, and so while it is profiled:  unruly descriptors|exit|filter
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <unistd.h>

// It has names of the mathematics library, and thread-local storage that takes most of a small stack.
void *log, *expm1;
__thread volatile char large[122000];

static void *volatile kept;

// It may take any free descriptor at any time, so no report may have one meanwhile.
static int descriptors(void) {
    close(3);
    for (int round = 0; round < 5000; round++) {
        kept = malloc(50 + round % 700);
        if (fcntl(3, F_GETFD) != -1) return 1;
        usleep(100);
    }
    return 0;
}

static void allocate_late(void) {
    for (int count = 0; count < 200; count++) kept = malloc(100000 + count), usleep(100);
}

static void leave(int signal) {
    exit(signal - SIGALRM);
}

static _Noreturn void exit_in_handler(void) {
    atexit(allocate_late);
    signal(SIGALRM, leave);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 100000 + getpid() % 97 * 100}, NULL);
    for (;;) {
        kept = malloc(40);
        free(kept = malloc(32));
    }
}

// As a service under systemd may be, it is killed for one call.
static int filter(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mincore, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    kept = malloc(100);
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules});
}

int main(int count, char **words) {
    if (count != 2 || large[0]) return 2;
    if (!strcmp(words[1], "exit")) exit_in_handler();
    return strcmp(words[1], "filter") ? descriptors() : filter();
}
