/* What a backend in C gives ftcore's loop. docs/backends.md says more. */
#ifndef FTCORE_BACKEND_H
#define FTCORE_BACKEND_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Any other return value is fatal, and is passed to the backend's describe_error. */
enum { FTCORE_OK = 0, FTCORE_TIMED_OUT = 1 };

/* Declare yours with these types, as in `ftcore_read_frame my_read;`, to have them checked.
 * Both run on the loop's thread without the GIL. */

/* Wait at most timeout_ns for a frame that has not been read, and give the newest.
 *   pixels    channels x outputs ADU, channel by channel
 *   stamp     [0] the camera's frame number; [1] when it was ready, CLOCK_MONOTONIC ns, or 0
 *   feedback  comes as NaN: N volts in force, N delay-line positions in um, then the extras */
typedef int32_t ftcore_read_frame(void *context, double *pixels, int64_t *stamp, double *feedback,
                                  int64_t timeout_ns);

/* Send N volts and N delay-line positions, in answer to the camera's frame of this number. */
typedef int32_t ftcore_write_command(void *context, int64_t frame, const double *volts,
                                     const double *delay_line_um);

/* For a source of vibration sensors; docs/sensors.md says on which thread it runs. Wait at most
 * timeout_ns for a sample that has not been read, and give the newest. No error is fatal here.
 *   readings  comes as NaN: one for each channel, in any unit */
typedef int32_t ftcore_read_sensors(void *context, double *readings, int64_t timeout_ns);

#ifdef __cplusplus
}
#endif

#endif
