// The library through a C++ process's life: constructors, threads, fork, dlopen, cancellation and exit.
#undef NDEBUG
#include "glibc.h"
#include "snug.h"
#include <atomic>
#include <cassert>
#include <cstdint>
#include <cstring>
#include <dlfcn.h>
#include <fstream>
#include <malloc.h>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <sys/wait.h>
#include <thread>
#include <unistd.h>
#include <vector>

static void work() {
    std::map<int, std::string> table;
    for (int i = 0; i < 300; i++) table[i % 70].append(static_cast<size_t>(i) * 3, 'x');
    assert(table.size() == 70 && std::vector<char>(300000).back() == 0);
}

struct Busy {
    Busy() { work(); }
    ~Busy() { work(); }
};
static Busy before_and_after_main;
static std::mutex guard;

static void operators() {
    struct alignas(512) Aligned { char byte; };
    assert(reinterpret_cast<uintptr_t>(std::make_unique<Aligned[]>(3).get()) % 512 == 0);
    volatile size_t huge = SIZE_MAX / 4;
    try {
        ::operator delete(::operator new(huge));
        assert(false);
    } catch (const std::bad_alloc &) {
    }
}

// The handlers wait for a thread that allocates, so they must run while the allocator holds no lock.
static void forks() {
    std::atomic<bool> stop{false};
    std::vector<std::thread> threads;
    for (int i = 0; i < 3; i++) threads.emplace_back([&stop, i] {
        thread_local Busy at_thread_exit;
        for (; !stop; usleep(10)) {
            std::unique_lock<std::mutex> lock(guard, std::defer_lock);
            if (i == 0) lock.lock();
            work();
        }
    });
    for (int round = 0, status; round < 100; round++) {
        pid_t child = fork();
        if (child == 0) {
            alarm(20);
            work();
            _exit(0);
        }
        assert(waitpid(child, &status, 0) == child && status == 0);
    }
    stop = true;
    for (auto &thread : threads) thread.join();
}

static void libraries() {
    for (int round = 0; round < 20; round++) std::thread([] {
        void *library = dlopen("libresolv.so.2", RTLD_NOW);
        assert(library && !dlopen("no such library", RTLD_NOW) && dlerror() && dlclose(library) == 0);
    }).join();
}

static void malloc_is_no_cancellation_point() {
    static std::atomic<int> finished{0};
    pthread_t threads[16];
    for (auto &thread : threads) pthread_create(&thread, nullptr, [](void *) -> void * {
        pthread_cancel(pthread_self());
        for (int round = 0; round < 2000; round++) free(malloc(50 << 20));
        finished++;
        return nullptr;
    }, nullptr);
    for (auto thread : threads) pthread_join(thread, nullptr);
    assert(finished == 16);
}

// glibc frees a thread's error message after the thread's destructors have run.
static void a_last_free_gets_no_cache() {
    auto pages = [] {
        long count = 0;
        std::ifstream("/proc/self/statm") >> count;
        return count;
    };
    auto run = [] {
        for (int calls = 0; calls < 200; calls++) std::thread([calls] {
            std::unique_ptr<char[]> blocks[20];
            for (int i = 0; i < calls % 10; i++) blocks[i].reset(new char[8]);
            if (calls / 10 % 2) blocks[19].reset(new char[8]), (void)blocks[19].release();
            assert(strerror(-5));
        }).join();
    };
    run();
    long before = pages();
    run();
    assert(pages() <= before + 16);
}

int main() {
    alarm(100);
    pthread_atfork([] { guard.lock(); }, [] { guard.unlock(); }, [] { guard.unlock(); });
    atexit(work);
    operators();
    forks();
    libraries();
    malloc_is_no_cancellation_point();
    a_last_free_gets_no_cache();
    assert(glibc_malloc_is_unused());
}
