/* Copies standard input to standard output, and syncs that if it has an argument. It is linked
 * statically and makes raw system calls, so no preloaded library could see them. */

#define _GNU_SOURCE
#include <sys/syscall.h>
#include <unistd.h>

int main(int argc, char **argv) {
    static char buffer[1 << 16];
    long length;
    while ((length = syscall(SYS_read, 0, buffer, sizeof buffer)) > 0) {
        for (long done = 0, count; done < length; done += count) {
            if ((count = syscall(SYS_write, 1, buffer + done, length - done)) < 0) return 1;
        }
    }
    return length < 0 || (argc > 1 && syscall(SYS_fdatasync, 1) < 0);
}
