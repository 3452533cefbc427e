/* Threads that contend, in a process that may make only the calls that docs/c-library.md lists. It is run with
 * SNUG_HUGE_PAGES=0, and any other call kills it. */
#undef NDEBUG
#include <assert.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define ALLOW(value) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
enum { THREADS = 8, BLOCKS = 10000 };
static atomic_int finished;

static void *work(void *unused) {
    struct sock_filter rules[] = {
        LOAD(nr), ALLOW(SYS_mmap), ALLOW(SYS_munmap), ALLOW(SYS_mremap), ALLOW(SYS_futex), ALLOW(SYS_clock_gettime),
        ALLOW(SYS_exit), BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_madvise, 0, 3), LOAD(args[2]), ALLOW(MADV_DONTNEED),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)};
    assert(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){sizeof rules / sizeof *rules, rules}) == 0);
    void *blocks[BLOCKS];
    for (int i = 0; i < BLOCKS; i++) memset(blocks[i] = malloc(1000), 1, 1000);
    for (int i = 0; i < BLOCKS * 10; i++) free(malloc(200000));
    for (int i = 0; i < BLOCKS; i++) free(blocks[i]);
    free(realloc(malloc(5 << 20), 90 << 20));
    assert(!malloc((size_t)1 << 60));
    finished++;
    syscall(SYS_exit, 0);
    return unused;
}

int main(void) {
    alarm(100);
    assert(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    for (int i = 0; i < THREADS; i++) assert(pthread_create(&(pthread_t){0}, NULL, work, NULL) == 0);
    while (finished < THREADS) usleep(1000);
    return 0;
}
