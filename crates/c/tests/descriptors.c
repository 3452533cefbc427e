/* Points every descriptor at the file that it is given, and allocates 100,000 blocks of 4321 bytes. Then it crashes. */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

int main(int count, char **arguments) {
    int own = open(arguments[count - 1], O_WRONLY | O_CREAT | O_TRUNC, 0666);
    for (int other = 3; other < 1024; other++) dup2(own, other);
    for (int i = 0; i < 100000; i++) free(malloc(4321));
    return raise(SIGKILL);
}
