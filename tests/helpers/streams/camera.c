/* A bench on streams, which times the answer to each frame. Or, with one file, the barest answerer.
 *
 * camera PERIOD_NS FRAMES FRAME_SEMAPHORE MIRROR_SEMAPHORE V2PM K1 K2 DM1 DM2 DM3 DM4
 * camera FRAME_SEMAPHORE MIRROR_SEMAPHORE
 * V2PM is (2, 16, 1024) floats. The streams have the layout 0.0.01. Each frame's round trip goes to
 * the standard output as an int64 in ns: -1 if no answer came before the next frame was due. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <math.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

enum { PIXELS = 1024, COUNT_AT = 240, FLAG_AT = 264, PIXELS_AT = 336, NOISES = 1 << 14 };
static const double WAVELENGTHS_UM[2] = {2.1, 2.3}, UM_PER_VOLT = 6, ELECTRONS = 2000;
static float v2pm[2][16][PIXELS], noises[NOISES + PIXELS], light[PIXELS];
static int32_t images[2][PIXELS];

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

static struct timespec *at(int64_t time_ns) {
    static struct timespec time;
    time = (struct timespec){time_ns / 1000000000, time_ns % 1000000000};
    return &time;
}

static uint8_t *map(const char *path) {
    int file = open(path, O_RDWR);
    return mmap(0, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void expose(uint8_t **mirrors, double time_s) {
    double path_um[4];
    for (int beam = 0; beam < 4; beam++)
        path_um[beam] = UM_PER_VOLT * *(double *)(mirrors[beam] + PIXELS_AT) +
                        0.2 * sin((60 + 50 * beam) * time_s);
    for (int channel = 0; channel < 2; channel++) {
        float terms[16] = {1, 1, 1, 1}, *noise = noises + rand() % NOISES;
        for (int first = 0, pair = 4; first < 4; first++)
            for (int second = first + 1; second < 4; second++, pair++) {
                double phase = 2 * M_PI * (path_um[first] - path_um[second]) / WAVELENGTHS_UM[channel];
                terms[pair] = cos(phase), terms[pair + 6] = sin(phase);
            }
        memset(light, 0, sizeof light);
        for (int term = 0; term < 16; term++)
            for (int pixel = 0; pixel < PIXELS; pixel++)
                light[pixel] += (float)ELECTRONS * terms[term] * v2pm[channel][term][pixel];
        for (int pixel = 0; pixel < PIXELS; pixel++)
            images[channel][pixel] = 1000.5f + light[pixel] + noise[pixel] * sqrtf(fabsf(light[pixel]) + 1);
    }
}

int main(int count, char **arguments) {
    prctl(PR_SET_PDEATHSIG, 9);
    prctl(PR_SET_TIMERSLACK, 1);
    sem_t *frame_posted = sem_open(arguments[count == 3 ? 1 : 3], 0);
    sem_t *mirror_posted = sem_open(arguments[count == 3 ? 2 : 4], 0);
    while (count == 3) {
        sem_wait(frame_posted);
        while (!sem_trywait(frame_posted)) {}
        sem_post(mirror_posted);
    }

    int64_t period_ns = atoll(arguments[1]), frames = atoll(arguments[2]);
    int64_t *trips_ns = memset(malloc(8 * frames), -1, 8 * frames);
    uint8_t *streams[6];
    for (int stream = 0; stream < 6; stream++) streams[stream] = map(arguments[6 + stream]);
    if (read(open(arguments[5], O_RDONLY), v2pm, sizeof v2pm) != sizeof v2pm) return 1;
    for (int index = 0; index < NOISES + PIXELS; index++)
        noises[index] = sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48());

    int64_t start_ns = now_ns() + period_ns;
    for (int64_t frame = 0; frame < frames; frame++) {
        int64_t due_ns = start_ns + frame * period_ns;
        if (now_ns() > due_ns + period_ns / 2) continue; /* A camera drops what is too late. */
        expose(streams + 2, frame * period_ns * 1e-9);
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, at(due_ns), NULL);
        while (!sem_trywait(mirror_posted)) {}
        for (int channel = 0; channel < 2; channel++) {
            volatile uint8_t *stream = streams[channel];
            stream[FLAG_AT] = 1;
            memcpy(streams[channel] + PIXELS_AT, images[channel], sizeof images[channel]);
            __sync_synchronize();
            *(volatile uint64_t *)(stream + COUNT_AT) = frame + 1;
            stream[FLAG_AT] = 0;
        }
        int64_t posted_ns = now_ns();
        sem_post(frame_posted);
        if (!sem_clockwait(mirror_posted, CLOCK_MONOTONIC, at(due_ns + period_ns)))
            trips_ns[frame] = now_ns() - posted_ns;
    }
    return fwrite(trips_ns, 8, frames, stdout) != (size_t)frames;
}
