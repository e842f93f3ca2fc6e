/* A profiler that keeps the return addresses on the stack at each tick of the CPU clock. */

#include <execinfo.h>
#include <signal.h>
#include <stddef.h>
#include <sys/time.h>

enum { MOST_SAMPLES = 1 << 16, DEPTH = 24 };

void *stacks[MOST_SAMPLES][DEPTH];
const long depth = DEPTH;
volatile long count;

static void take_sample(int signal) {
    if (count < MOST_SAMPLES)
        backtrace(stacks[count++], DEPTH);
}

/* 0 ends the sampling. */
void sample_every(long microseconds) {
    struct sigaction action = {.sa_handler = take_sample, .sa_flags = SA_RESTART};
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    void *unused;
    backtrace(&unused, 1); /* its first call loads a library, which a handler must not */
    sigaction(SIGPROF, &action, NULL);
    setitimer(ITIMER_PROF, &timer, NULL);
}
