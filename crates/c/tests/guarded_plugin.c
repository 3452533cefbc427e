/* Loads tests/plugin with SNUG_GUARD=1, and unloads it. Its handlers for faults must go with it. */
#undef NDEBUG
#include <assert.h>
#include <dlfcn.h>
#include <signal.h>
#include <stddef.h>

static void on_fault(int number) { (void)number; }

int main(int count, char **arguments) {
    struct sigaction own = {.sa_handler = on_fault}, old;
    void *library = dlopen(arguments[count - 1], RTLD_NOW);
    size_t (*work)(void) = (size_t(*)(void))dlsym(library, "work");
    ((void (*)(void))dlsym(library, "free_at_unload"))();
    /* The host has a handler of its own for a while, in which the library gets in front of that too. */
    assert(sigaction(SIGSEGV, &own, &old) == 0 && old.sa_handler != SIG_DFL && work() == 1000);
    assert(sigaction(SIGSEGV, &old, &own) == 0 && own.sa_handler != on_fault);
    assert(dlclose(library) == 0 && sigaction(SIGSEGV, NULL, &old) == 0 && old.sa_handler == SIG_DFL);
    return 0;
}
