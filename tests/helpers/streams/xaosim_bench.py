"""A bench that holds nothing of ftcore's: xaosim makes the images, and carries them on its streams.

xaosim_bench.py FOLDER PERIOD_S PHOTONS   The paths are at rest until FOLDER/sky is there.
Each frame's four true paths are added to FOLDER/truth, as doubles.
"""

import contextlib
import os
import sys
import time
from pathlib import Path

import numpy as np
from xaosim.camera import Cam
from xaosim.shmlib import shm

HOLES = np.array([[-0.00792, -0.0085, 0, 0.0213], [0.019, -0.01484, 0, -0.00015]])
WAVELENGTHS_UM = (2.1, 2.3)
UM_PER_VOLT = 6.0
SKY_STEP_S = 0.005  # a frame, however slowly those come
_PUPIL_PIXELS, _PUPIL_WIDTH, _HOLE_RADIUS = 48, 0.056, 0.0045


def hole_masks():
    y, x = (np.indices((_PUPIL_PIXELS,) * 2) - _PUPIL_PIXELS / 2) * _PUPIL_WIDTH / _PUPIL_PIXELS
    return np.array([np.hypot(x - x0, y - y0) < _HOLE_RADIUS for x0, y0 in HOLES.T], float)


def cameras(folder):
    """Heimdallr's two. Each has made its stream."""
    shapes = _PUPIL_PIXELS, 32, 32, hole_masks().sum(axis=0), _PUPIL_WIDTH
    mas = np.degrees(24e-6) * 3.6e6
    return [
        Cam("k", *shapes, mas, um * 1e-6, f"hei_k{number}.im.shm", f"{folder}/")
        for number, um in enumerate(WAVELENGTHS_UM, start=1)
    ]


def moving_piston_um(time_s):
    """5 µm off across 1-2, with a slow swing and a vibration."""
    swing = 0.3 * np.sin(2 * np.pi * time_s * np.array([0.31, 0.43, 0.53, 0.67]))
    shake = 0.03 * np.sin(2 * np.pi * time_s * np.array([7, 11, 13, 17]))
    return np.array([2.5, -2.5, 0, 0.75]) + swing + shake


def main(folder, period_s, photons):
    with contextlib.suppress(PermissionError):  # Other tests share the machine.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(40))
    np.random.seed(1)
    masks, sky, frames_on_sky = hole_masks(), folder / "sky", 0
    mirrors = [shm(f"{folder}/dm{n}disp04.im.shm", np.zeros((12, 12))) for n in range(1, 5)]
    delay_lines, lines_um = shm(f"{folder}/lines.im.shm", np.zeros((1, 4))), np.zeros(4)
    both = cameras(folder)
    for camera in both:
        camera.update_signal(photons)
    due_s = time.monotonic()
    with (folder / "truth").open("ab", buffering=0) as truth:
        while True:
            lines_um += 0.2 * (delay_lines.get_data().ravel() - lines_um)
            path_um = lines_um + [UM_PER_VOLT * mirror.get_data().mean() for mirror in mirrors]
            if sky.exists():
                frames_on_sky += 1
                path_um += moving_piston_um(frames_on_sky * SKY_STEP_S)
            for camera in both:
                camera.make_image(opdmap=np.tensordot(1e-6 * path_um, masks, 1))
            truth.write(path_um.tobytes())
            due_s = max(due_s + period_s, time.monotonic() + period_s / 2)
            time.sleep(max(due_s - time.monotonic(), 0))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(float, sys.argv[2:]))
