"""What a camera can get wrong. Each is a bit of the telemetry's `camera_faults`."""

REPEATED_FRAME = 1
REPEATED_PIXELS = 2
COUNTER_STUCK = 4
COUNTER_LEAPT = 8
COUNTER_RESTARTED = 16
COUNTER_WRAPPED = 32
WRONG_CLOCK = 64
TIME_BACKWARDS = 128
WILD_PIXEL = 256
WRONG_RATE = 512  # by so much that the frames are not used

# A wrap does no harm, and the rate has a sentence with figures in it.
WORDS = {
    REPEATED_FRAME: (
        "repeated_frame",
        "the camera gave the same frame and number again; such frames are not used",
    ),
    REPEATED_PIXELS: (
        "repeated_pixels",
        "the camera repeated a frame's pixels exactly; such frames are not used",
    ),
    COUNTER_STUCK: (
        "counter_stuck",
        "the camera's frame number is stuck at {number}, though its pixels change",
    ),
    COUNTER_LEAPT: (
        "counter_leapt",
        "the camera's frame number leapt to {number}, further than the time allows",
    ),
    COUNTER_RESTARTED: (
        "counter_restarted",
        "the camera's frame number went back to {number}, as after a restart",
    ),
    WRONG_CLOCK: (
        "wrong_clock",
        "the camera's ready times are in the future or long past: use CLOCK_MONOTONIC in ns, or 0",
    ),
    TIME_BACKWARDS: (
        "time_backwards",
        "a frame's ready time was no later than the one before, so they are not used for now",
    ),
    WILD_PIXEL: (
        "wild_pixel",
        "a pixel was saturated, though the star is not that bright; if it lasts, calibrate again",
    ),
}


def rate_words(measured_s: float, period_s: float) -> str:
    return (
        f"the camera's frames come at {1 / measured_s:.4g} Hz, "
        f"but its frame_period is for {1 / period_s:.4g} Hz"
    )
