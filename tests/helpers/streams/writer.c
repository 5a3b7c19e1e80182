/* Another program's camera. Every pixel of a frame holds that frame's number.
 *
 * writer ORDER PERIOD_NS SEMAPHORE_PREFIX FILE...     The files are 32 x 32 int32, layout 0.0.01.
 * ORDER is a letter for each thing that it does to a stream, in turn:
 *   W set the write flag    D copy the data    C raise the count    w clear the flag    P post
 * It copies slowly, and now and then gives up the processor halfway, as a preempted writer does. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sched.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>

enum { PIXELS = 1024, COUNT_AT = 240, FLAG_AT = 264, PIXELS_AT = 336, MAX_STREAMS = 8 };

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static void sleep_until(int64_t time_ns) {
    struct timespec until = {time_ns / 1000000000, time_ns % 1000000000};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL);
}

static void act(char action, volatile uint8_t *stream, sem_t *semaphore, int frame, int64_t stall_ns) {
    volatile int32_t *pixels = (volatile int32_t *)(stream + PIXELS_AT);
    int posts;
    switch (action) {
    case 'W': stream[FLAG_AT] = 1; break;
    case 'w': stream[FLAG_AT] = 0; break;
    case 'C': *(volatile uint64_t *)(stream + COUNT_AT) += 1; break;
    case 'P':
        if (semaphore && !sem_getvalue(semaphore, &posts) && posts < 10) sem_post(semaphore);
        break;
    case 'D':
        for (int index = 0; index < PIXELS; index++) {
            if (index == PIXELS / 2 && stall_ns) sleep_until(now_ns() + stall_ns);
            pixels[index] = frame;
        }
        return;
    }
    if (stall_ns) sleep_until(now_ns() + stall_ns);
}

int main(int count, char **arguments) {
    const char *order = arguments[1];
    int64_t period_ns = atoll(arguments[2]), due_ns = now_ns();
    int streams = count - 4;
    uint8_t *mapped[MAX_STREAMS];
    sem_t *semaphores[MAX_STREAMS];
    prctl(PR_SET_PDEATHSIG, 9);
    prctl(PR_SET_TIMERSLACK, 1);
    for (int stream = 0; stream < streams; stream++) {
        char name[256];
        int file = open(arguments[4 + stream], O_RDWR);
        mapped[stream] = mmap(0, PIXELS_AT + 4 * PIXELS, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        if (mapped[stream] == MAP_FAILED) return 1;
        snprintf(name, sizeof name, "%s%d_sem09", arguments[3], stream + 1);
        semaphores[stream] = sem_open(name, 0);
    }
    for (int frame = 1;; frame++) {
        for (int stream = 0; stream < streams; stream++)
            for (const char *action = order; *action; action++) {
                int64_t stall_ns = rand() % 500 ? 0 : rand() % (3 * period_ns);
                act(*action, mapped[stream], semaphores[stream], frame, stall_ns);
            }
        /* Like a camera, it drops the frames that it was too late for. */
        while (due_ns < now_ns()) due_ns += period_ns;
        sleep_until(due_ns);
    }
}
