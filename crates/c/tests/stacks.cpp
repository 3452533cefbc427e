// Allocates where a profiler's unwinder could deadlock, crash or lose its way:  stacks PLUGIN PLUGIN
// Each place leaves a number of bytes of its own, which scripts/profiles looks for. With -DPLUGIN=NAME it is a plugin.
#include <cstdlib>

// It is no tail call.
#define KEEP(size) do { void *volatile block = malloc(size); if (!block) abort(); } while (0)
#define SITE extern "C" __attribute__((noipa))

#ifdef PLUGIN
SITE void PLUGIN() {
    // The two plugins have different frames at the same addresses.
    volatile char frame[FRAME] = {};
    KEEP(FRAME + frame[0]);
}
SITE void enter() {
    PLUGIN();
    asm volatile("");
}
#else
#include <alloca.h>
#include <csignal>
#include <cstring>
#include <dlfcn.h>
#include <link.h>
#include <mutex>
#include <pthread.h>
#include <stdexcept>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <thread>
#include <ucontext.h>
#include <unistd.h>
#include <vector>

enum { ROUNDS = 100 };

SITE void in_handler(int) { KEEP(101); }
SITE void raises() {
    signal(SIGUSR1, in_handler);
    raise(SIGUSR1);
    asm volatile("");
}

SITE void realigned(int size) {
    alignas(128) volatile char wide[128] = {};
    auto *room = static_cast<volatile char *>(alloca(size));
    room[0] = wide[0];
    KEEP(102 + room[0]);
}
SITE void calls_realigned() {
    for (int size : {16, 5000, 16}) realigned(size);
    asm volatile("");
}

SITE void in_coroutine() { KEEP(103); }
void switch_stacks() {
    // What lies above the stack cannot be read.
    const size_t size = 64 << 10;
    auto *stack = static_cast<char *>(mmap(nullptr, 2 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    mprotect(stack, size, PROT_READ | PROT_WRITE);
    ucontext_t own, other;
    getcontext(&other);
    other.uc_stack = {stack, 0, size};
    other.uc_link = &own;
    makecontext(&other, in_coroutine, 0);
    swapcontext(&own, &other);
}

SITE void under_wrong_table() { KEEP(104); }
#ifdef __x86_64__
// It changes to the stack that ends at `top`, and its table does not say so.
extern "C" void has_wrong_table(char *top);
asm(".text\nhas_wrong_table: .cfi_startproc\n push %rbx\n .cfi_adjust_cfa_offset 8\n mov %rsp, %rbx\n mov %rdi, %rsp\n"
    "call under_wrong_table\n mov %rbx, %rsp\n pop %rbx\n .cfi_adjust_cfa_offset -8\n ret\n .cfi_endproc");
#else
#define has_wrong_table(top) under_wrong_table()
#endif
// The page above that stack is there the first time, and gone the second.
void stray_from_the_stack() {
    const size_t size = 64 << 10;
    auto *stack = static_cast<char *>(mmap(nullptr, 2 * size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    for (int round = 0; round < 2; round++) {
        has_wrong_table(stack + size);
        mprotect(stack + size, size, PROT_NONE);
    }
}

SITE void descend(int depth) {
    if (depth > 0) descend(depth - 1); else KEEP(105);
    asm volatile("");
}

SITE void *on_least_stack(void *) {
    KEEP(106);
    return nullptr;
}

SITE void in_vector() { (new std::vector<char>)->resize(1000); }
SITE void before_and_in_child() { KEEP(107); }

// The same stack pointer and the same callee, from two callers.
SITE void shared_callee() { KEEP(10); }
SITE void one_caller() { shared_callee(); asm volatile(""); }
SITE void other_caller() { shared_callee(); asm volatile("nop"); }

extern "C" void __register_frame(void *);
extern "C" void __deregister_frame(void *);

// With a registered table, as a JIT has, the system's unwinder allocates under its lock.
void throw_beside_registered_table() {
    alignas(8) static const unsigned char table[] = {
        16, 0, 0, 0, 0, 0, 0, 0, 1, 'z', 'R', 0, 1, 0x78, 16, 1, 0x1b, 0, 0, 0,
        16, 0, 0, 0, 24, 0, 0, 0, 0, 0, 0, 0x40, 16, 0, 0, 0, 0, 0, 0, 0,
        0, 0, 0, 0,
    };
    __register_frame(const_cast<unsigned char *>(table));
    try {
        throw std::runtime_error("a message that is too long to be kept in place");
    } catch (const std::exception &) {
    }
    __deregister_frame(const_cast<unsigned char *>(table));
}

std::mutex own_lock;

void wait_under_the_loaders_lock() {
    dl_iterate_phdr([](dl_phdr_info *, size_t, void *) { return std::lock_guard<std::mutex>(own_lock), 0; }, nullptr);
}

void fork_once(bool has_handlers) {
    // The child comes by a stack that the parent has counted, and must not count it again.
    volatile pid_t child = -1;
    for (volatile int step = 0; step < 2 && child <= 0; step = step + 1) {
        before_and_in_child();
        if (child == 0) _exit(0);
        child = has_handlers ? fork() : static_cast<pid_t>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
    }
    int status = -1;
    if (waitpid(child, &status, 0) != child || status != 0) abort();
}

int main(int, char **plugins) {
    alarm(100);
    fork_once(false);
    raises();
    calls_realigned();
    switch_stacks();
    stray_from_the_stack();
    descend(5000);
    in_vector();
    for (int round = 0; round < 30; round++) round % 3 ? one_caller() : other_caller();

    pthread_t small;
    pthread_attr_t least;
    pthread_attr_init(&least);
    pthread_attr_setstacksize(&least, PTHREAD_STACK_MIN);
    if (pthread_create(&small, &least, on_least_stack, nullptr) || pthread_join(small, nullptr)) abort();

    std::vector<std::thread> threads;
    auto repeat = [&](auto work) {
        threads.emplace_back([=] { for (int round = 0; round < ROUNDS; round++) work(round); });
    };
    repeat([=](int round) {
        void *plugin = dlopen(plugins[1 + round % 2], RTLD_NOW);
        reinterpret_cast<void (*)()>(dlsym(plugin, "enter"))();
        dlclose(plugin);
    });
    repeat([](int) { throw_beside_registered_table(); });
    repeat([](int) { wait_under_the_loaders_lock(); });
    repeat([](int) { std::lock_guard<std::mutex> guard(own_lock); free(strdup("text")); });
    repeat([](int) { fork_once(true); });
    for (auto &thread : threads) thread.join();
    // The process is to end with its last thread, whichever others the library has.
    pthread_exit(nullptr);
}
#endif
