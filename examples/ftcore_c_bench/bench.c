/* A driver in C. In place of a camera and a DAC, it makes up two beams and an ABCD combiner.
 *
 *   cc -O2 -shared -fPIC -I "$(python -c 'import ftcore.realtime as r; print(r.INCLUDE_DIR)')" \
 *       bench.c -o libbench.so -lm
 */
#include <math.h>
#include <stdlib.h>
#include <time.h>

#include "ftcore_backend.h"

enum { BEAMS = 2, CHANNELS = 3, OUTPUTS = 4, OVER_VOLTAGE = -7 };
static const int64_t PERIOD_NS = 1000000;
static const double WAVELENGTHS_UM[CHANNELS] = {2.0, 2.2, 2.4};
static const double UM_PER_VOLT = 2.0, MAX_VOLTS = 10.0, MEAN_ADU = 1000.0;

struct bench {
    int64_t start_ns;
    int64_t last_frame;
    double volts[BEAMS];
};

ftcore_read_frame bench_read_frame;
ftcore_write_command bench_write_command;

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

struct bench *bench_open(void) {
    struct bench *bench = calloc(1, sizeof *bench);
    if (bench) bench->start_ns = now_ns();
    return bench;
}

void bench_close(struct bench *bench) { free(bench); }

const char *bench_describe(int32_t code) {
    return code == OVER_VOLTAGE ? "the amplifier tripped on over-voltage" : "unknown fault";
}

int32_t bench_read_frame(void *context, double *pixels, int64_t *stamp, double *feedback,
                         int64_t timeout_ns) {
    struct bench *bench = context;
    int64_t wait_ns = bench->start_ns + (bench->last_frame + 1) * PERIOD_NS - now_ns();
    if (wait_ns > timeout_ns) wait_ns = timeout_ns;
    if (wait_ns > 0) nanosleep(&(struct timespec){.tv_nsec = wait_ns}, NULL);
    int64_t frame = (now_ns() - bench->start_ns) / PERIOD_NS; /* The newest, however late we are. */
    if (frame == bench->last_frame) return FTCORE_TIMED_OUT;

    bench->last_frame = stamp[0] = frame;
    stamp[1] = bench->start_ns + frame * PERIOD_NS;
    double path_um = 0.5 * sin(0.02 * frame) + UM_PER_VOLT * (bench->volts[0] - bench->volts[1]);
    for (int channel = 0; channel < CHANNELS; channel++) {
        for (int output = 0; output < OUTPUTS; output++) {
            double turns = path_um / WAVELENGTHS_UM[channel] + output / 4.0;
            *pixels++ = round(MEAN_ADU * (1 + cos(2 * M_PI * turns)));
        }
    }
    for (int beam = 0; beam < BEAMS; beam++) feedback[beam] = bench->volts[beam];
    return FTCORE_OK;
}

int32_t bench_write_command(void *context, int64_t frame, const double *volts,
                            const double *delay_line_um) {
    struct bench *bench = context;
    (void)frame, (void)delay_line_um;
    for (int beam = 0; beam < BEAMS; beam++) {
        if (fabs(volts[beam]) > MAX_VOLTS) return OVER_VOLTAGE;
        bench->volts[beam] = volts[beam];
    }
    return FTCORE_OK;
}
