// Moves a library's program headers to a new segment at its end, as patchelf and BOLT do:  move_headers FILE
// That segment's address is not its offset in the file.
#include <assert.h>
#include <elf.h>
#include <fcntl.h>
#include <unistd.h>

enum { PAGE = 64 << 10, MOST = 64 };

int main(int count, char **words) {
    Elf64_Ehdr file;
    Elf64_Phdr headers[MOST];
    int descriptor = open(words[count - 1], O_RDWR);
    assert(pread(descriptor, &file, sizeof file, 0) == sizeof file && file.e_phnum < MOST);
    ssize_t len = file.e_phnum * sizeof *headers;
    assert(pread(descriptor, headers, len, file.e_phoff) == len);

    Elf64_Off offset = (lseek(descriptor, 0, SEEK_END) / PAGE + 1) * PAGE;
    Elf64_Addr address = offset + 100 * PAGE;
    len += sizeof *headers;
    headers[file.e_phnum++] = (Elf64_Phdr){PT_LOAD, PF_R, offset, address, address, len, len, PAGE};
    file.e_phoff = offset;
    assert(pwrite(descriptor, headers, len, offset) == len && pwrite(descriptor, &file, sizeof file, 0) == sizeof file);
}
