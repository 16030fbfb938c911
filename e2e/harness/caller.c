// Makes one system call when it is told to, and prints its errno. caller.rs runs it.
//
// usage: caller CALL PATH interrupting|restarting|other-thread
//
// SIGUSR2 is the cue for the call. SIGUSR1 has a handler, of the kind that the last argument names.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

static int is(const char *word, const char *other) {
    return strcmp(word, other) == 0;
}

static void handle_signal(int number) {
    (void)number;
    (void)!write(STDOUT_FILENO, "handled\n", 8);
}

// A thread in vfork runs no handler, so a signal that the kernel gives to this one stays pending.
static void *hold_signals(void *unused) {
    pid_t thread = gettid();
    if (vfork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dprintf(STDOUT_FILENO, "thread %d\n", thread);
        pause();
        _exit(0);
    }
    return unused;
}

// Asks for the whole file ahead, a stripe at a time, and then reads its first byte.
static long prefetch(int file) {
    off_t size = lseek(file, 0, SEEK_END);
    for (off_t offset = 0; offset < size; offset += 128 << 10) {
        posix_fadvise(file, offset, 128 << 10, POSIX_FADV_WILLNEED);
    }
    char byte;
    return pread(file, &byte, 1, 0);
}

static long make_call(const char *call, const char *path, int file) {
    char buffer[4096];
    struct stat attributes;
    struct statfs space;
    struct flock whole_file = {.l_type = F_WRLCK};
    snprintf(buffer, sizeof buffer, "%s-renamed", path);

    if (is(call, "lookup")) return stat(path, &attributes);
    if (is(call, "create")) return open(path, O_WRONLY | O_CREAT | O_EXCL, 0644);
    if (is(call, "mkdir")) return mkdir(path, 0755);
    if (is(call, "unlink")) return unlink(path);
    if (is(call, "rename")) return rename(path, buffer);
    if (is(call, "readdir")) return syscall(SYS_getdents64, file, buffer, sizeof buffer);
    if (is(call, "setxattr")) return setxattr(path, "user.colour", "red", 3, 0);
    if (is(call, "statfs")) return statfs(path, &space);
    if (is(call, "flock")) return flock(file, LOCK_EX);
    if (is(call, "try-flock")) return flock(file, LOCK_EX | LOCK_NB);
    if (is(call, "setlkw")) return fcntl(file, F_SETLKW, &whole_file);
    if (is(call, "prefetch")) return prefetch(file);
    abort();
}

// Does all that comes before the call, so that only the call is left to wait. Returns the open file, if any.
static int prepare(const char *call, const char *path) {
    if (is(call, "readdir") || is(call, "prefetch")) return open(path, O_RDONLY);
    if (is(call, "flock") || is(call, "try-flock") || is(call, "setlkw")) return open(path, O_RDWR);
    if (!is(call, "lookup")) (void)!access(path, F_OK);
    return -1;
}

int main(int count, char **arguments) {
    if (count != 4) abort();
    const char *call = arguments[1];
    const char *path = arguments[2];
    const char *handler = arguments[3];

    struct sigaction action = {.sa_handler = handle_signal};
    if (is(handler, "restarting")) action.sa_flags = SA_RESTART;
    sigaction(SIGUSR1, &action, NULL);

    sigset_t cue;
    sigemptyset(&cue);
    sigaddset(&cue, SIGUSR2);
    sigprocmask(SIG_BLOCK, &cue, NULL);

    pthread_t thread;
    if (is(handler, "other-thread")) pthread_create(&thread, NULL, hold_signals, NULL);

    int file = prepare(call, path);
    dprintf(STDOUT_FILENO, "ready\n");
    sigwaitinfo(&cue, NULL);
    dprintf(STDOUT_FILENO, "calling\n");
    long result = make_call(call, path, file);
    dprintf(STDOUT_FILENO, "errno %d\n", result < 0 ? errno : 0);
    return 0;
}
