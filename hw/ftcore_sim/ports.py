"""The world behind the backend's two C functions, on the wall clock or in lockstep."""

import numpy as np

from ftcore.compiled import Floats1, Struct, array_at, c_function, kernel, struct_at
from ftcore.realtime import OK, READ_FRAME, TIMED_OUT, WRITE_COMMAND, now_ns, sleep_ns
from ftcore_sim.world import World, expose

# After a longer stall, the frames are counted as missed but the sky stands still for them.
_MAX_CATCH_UP_FRAMES = 1000


class Camera(Struct):
    lockstep: bool
    period_ns: int
    start_ns: int
    exposed: int  # frames made or skipped
    delivered: int  # frames up to and including the last one read
    world: int  # its address, which a change of mode replaces


_camera_at, _world_at = struct_at(Camera), struct_at(World)


def truth_columns(telescopes: int, baselines: int) -> dict[str, int]:
    """The extras, in the order that `_deliver` writes them."""
    return {
        "true_path_um": telescopes,
        "true_disturbance_um": telescopes,
        "water_mol_per_m2": telescopes,
        "dry_air_mol_per_m2": telescopes,
        "source_phase_um": baselines,
    }


@c_function(READ_FRAME)
def read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    camera = _camera_at(context)
    if camera.start_ns == 0:
        camera.start_ns = now_ns()
    if camera.exposed == camera.delivered:
        # Made before the wait, so that the simulator's own work does not count as latency.
        expose(_world_at(camera.world))
        camera.exposed += 1
    if not camera.lockstep:
        wait_ns = _ready_ns(camera) - now_ns()
        if wait_ns > 0:
            sleep_ns(min(wait_ns, timeout_ns))
        if now_ns() < _ready_ns(camera):
            return TIMED_OUT
        _catch_up(camera)
    _deliver(camera, pixels, stamp, feedback)
    return OK


@c_function(WRITE_COMMAND)
def write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    camera = _camera_at(context)
    if camera.start_ns and not camera.lockstep:
        _catch_up(camera)  # Frames that ended before a late command came never saw it.
    mirrors = _world_at(camera.world).mirrors
    telescopes = len(mirrors.volts)
    _append(array_at(volts, telescopes, np.float64), mirrors.volts, 0)
    _append(array_at(delay_line_um, telescopes, np.float64), mirrors.delay_line_command_um, 0)
    return OK


@kernel
def _ready_ns(camera: Camera) -> int:
    return camera.start_ns + camera.exposed * camera.period_ns


@kernel
def _catch_up(camera: Camera) -> None:
    """Like a real camera, carry on without the loop and keep only the newest frame."""
    behind = (now_ns() - _ready_ns(camera)) // camera.period_ns
    for _ in range(min(behind, _MAX_CATCH_UP_FRAMES)):
        expose(_world_at(camera.world))
    camera.exposed += max(behind, 0)


@kernel
def _deliver(camera: Camera, pixels: int, stamp: int, feedback: int) -> None:
    world = _world_at(camera.world)
    camera.delivered = camera.exposed
    numbers = array_at(stamp, 2, np.int64)
    numbers[0] = camera.exposed - 1
    numbers[1] = 0 if camera.lockstep else _ready_ns(camera)
    frame = array_at(pixels, world.pixels.size, np.float64)
    for channel in range(len(world.pixels)):
        _append(world.pixels[channel], frame, channel * world.pixels.shape[1])
    telescopes = len(world.true_path_um)
    values = array_at(feedback, 6 * telescopes + len(world.star.phase_um), np.float64)
    for telescope in range(telescopes):
        values[telescope] = world.mirrors.recent_volts[telescope, 0]
    if world.mirrors.delay_lines_report:
        _append(world.mirrors.delay_line_um, values, telescopes)
    end = _append(world.true_path_um, values, 2 * telescopes)
    end = _append(world.disturbance_um, values, end)
    end = _append(world.beams.water, values, end)
    end = _append(world.beams.dry_air, values, end)
    _append(world.star.phase_um, values, end)


@kernel
def _append(source: Floats1, destination: Floats1, start: int) -> int:
    for index in range(len(source)):
        destination[start + index] = source[index]
    return start + len(source)
