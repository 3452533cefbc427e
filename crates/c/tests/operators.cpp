// new and delete in every form. With REPLACE, the program has its own two basic forms, and the others must use them.
// As a library, it is run by host.c, a C program.
#undef NDEBUG
#include <cassert>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <initializer_list>
#include <malloc.h>
#include <new>
#include <sys/resource.h>

static volatile size_t huge = SIZE_MAX / 4;
static const std::align_val_t PAGE{4096};
static int news, deletes, handled;

#ifdef REPLACE
void *operator new(size_t size) {
    for (news++;; std::get_new_handler()()) {
        if (void *block = malloc(size)) return block;
        if (!std::get_new_handler()) throw std::bad_alloc();
    }
}
#pragma GCC diagnostic ignored "-Wsized-deallocation"
void operator delete(void *block) noexcept { deletes++, free(block); }
#endif

struct Form {
    void *(*make)(size_t);
    void (*destroy)(void *, size_t);
    size_t alignment;
    bool throws;
};

#define FORMS(NEW, DELETE)                                                                                         \
    {[](size_t n) { return NEW(n); }, [](void *p, size_t) { DELETE(p); }, 16, true},                               \
    {[](size_t n) { return NEW(n); }, [](void *p, size_t n) { DELETE(p, n); }, 16, true},                          \
    {[](size_t n) { return NEW(n, std::nothrow); }, [](void *p, size_t) { DELETE(p, std::nothrow); }, 16, false},  \
    {[](size_t n) { return NEW(n, PAGE); }, [](void *p, size_t) { DELETE(p, PAGE); }, 4096, true},                 \
    {[](size_t n) { return NEW(n, PAGE); }, [](void *p, size_t n) { DELETE(p, n, PAGE); }, 4096, true},            \
    {[](size_t n) { return NEW(n, PAGE, std::nothrow); }, [](void *p, size_t) { DELETE(p, PAGE, std::nothrow); }, 4096, false}
static const Form ALL[] = {FORMS(::operator new, ::operator delete), FORMS(::operator new[], ::operator delete[])};

// The program never names std::bad_alloc, so a static link leaves that class out.
static bool fails(const Form &form, size_t size, const char *what) {
    try {
        return !form.make(size) && !form.throws && std::uncaught_exceptions() == 0 && !std::current_exception();
    } catch (const std::exception &error) {
        return form.throws && strcmp(error.what(), what) == 0;
    }
}

struct Own : std::exception {
    static inline int live;
    Own() { live++; }
    ~Own() override { live--; }
    const char *what() const noexcept override { return "own"; }
};

static void *reserve;

// The first failure comes when not even the smallest block is left.
static void out_of_memory() {
    // The runtime's own thread-local data may take memory at the first throw.
    try {
        throw Own();
    } catch (const Own &) {
    }
    rlimit old, limit;
    assert(getrlimit(RLIMIT_AS, &old) == 0 && (reserve = malloc(50 << 20)));
    limit = {1, old.rlim_max};
    assert(setrlimit(RLIMIT_AS, &limit) == 0);
    for (size_t size = 128 << 10; size; size -= size > 128 ? size / 16 : 1) while (malloc(size)) {}
    assert(fails(ALL[0], 100, "std::bad_alloc") && setrlimit(RLIMIT_AS, &old) == 0);
}

extern "C" int run(int is_emulated) {
    if (!is_emulated) out_of_memory();
    for (const Form &form : ALL) {
        size_t used = mallinfo2().uordblks;
        news = deletes = handled = 0;
        for (size_t size : {0, 1, 100, 300000}) {
            void *block = form.make(size);
            assert(block && reinterpret_cast<uintptr_t>(block) % form.alignment == 0);
            assert(malloc_usable_size(block) >= size && mallinfo2().uordblks > used);
            form.destroy(block, size);
            assert(mallinfo2().uordblks == used);
        }
#ifdef REPLACE
        assert(news == deletes && news == (form.alignment == 16 ? 4 : 0));
#endif
        form.destroy(nullptr, 0);
        assert(fails(form, huge, "std::bad_alloc"));
        std::set_new_handler([] { if (++handled == 3) std::set_new_handler(nullptr); });
        assert(fails(form, huge, "std::bad_alloc") && handled == 3);
        std::set_new_handler([] { throw Own(); });
        assert(fails(form, huge, "own") && Own::live == 0);
        std::set_new_handler(nullptr);
    }
    if (is_emulated) return 0;
    // A handler that makes room.
    rlimit limit;
    long pages = 0;
    FILE *figures = fopen("/proc/self/statm", "r");
    assert(fscanf(figures, "%ld", &pages) == 1 && getrlimit(RLIMIT_AS, &limit) == 0);
    limit.rlim_cur = static_cast<rlim_t>(pages) * 4096 + (1 << 20);
    std::set_new_handler([] { free(reserve), reserve = nullptr; });
    assert(setrlimit(RLIMIT_AS, &limit) == 0 && ALL[0].make(45 << 20) && !reserve);
    return 0;
}

int main(int count, char **) { return run(count > 1); }
