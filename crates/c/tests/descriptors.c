/* Points every descriptor at the file that it is given, and allocates 100,000 blocks of 4321 bytes. Then it crashes.
   The child of a vfork, which has the same heap, allocates the first half. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static void churn(void) {
    for (int i = 0; i < 50000; i++) free(malloc(4321));
}

int main(int count, char **arguments) {
    int own = open(arguments[count - 1], O_WRONLY | O_CREAT | O_TRUNC, 0666);
    for (int other = 3; other < 1024; other++) dup2(own, other);
    if (vfork() == 0) churn(), _exit(0);
    churn();
    return raise(SIGKILL);
}
