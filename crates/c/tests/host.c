/* A C program, with no C++ runtime of its own, that loads operators.cpp as a library. */
#include <dlfcn.h>
#include <stdlib.h>

int main(int count, char **arguments) {
    void *library = count == 2 ? dlopen(arguments[1], RTLD_NOW | RTLD_LOCAL) : NULL;
    free(malloc(1));
    return library ? ((int (*)(int))dlsym(library, "run"))(0) : 2;
}
