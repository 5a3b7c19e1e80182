"""A simulated thermal-infrared observation through water vapour, with a plot.

Usage: python examples/l_band.py [PLOT.png [SECONDS]]
"""

import asyncio
import sys

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ftcore.testing import record, simulated_tracker

BANDS_UM = {"L": 3.5, "M": 4.7, "N": 10.5}
SKY = {"scenario": "at", "snr": 20, "water_mol_per_m2": 0.5, "seed": 1}
SMOOTHING_FRAMES = 100


async def observe(wavelength_um: float, correct: bool, seconds: float) -> NDArray[np.float64]:
    """Return (time in s, true science path of baseline 1-2 in µm), in 0.1 s averages."""
    instrument = {"wavelength_um": wavelength_um, "exposure_s": 10, "correct_water": correct}
    async with simulated_tracker("gra4mat", sim=SKY, gra4mat=instrument) as tracker:
        await tracker.start()
        await tracker.sleep(2)
        frames = await record(tracker, seconds)
        paths_um = tracker.backend.science_path_um(frames, wavelength_um)
    series = np.array([frames.time_s, paths_um[:, 0] - paths_um[:, 1]])
    series = series[:, : frames.frames // SMOOTHING_FRAMES * SMOOTHING_FRAMES]
    return series.reshape(2, -1, SMOOTHING_FRAMES).mean(axis=2)


async def main(plot_path: str = "l_band.png", seconds: str = "22") -> None:
    figure = Figure(figsize=(8, 6), layout="constrained")
    panels = figure.subplots(len(BANDS_UM), sharex=True)
    for panel, (band, wavelength_um) in zip(panels, BANDS_UM.items(), strict=True):
        for correct, colour in ((False, "tab:orange"), (True, "tab:blue")):
            time_s, path_um = await observe(wavelength_um, correct, float(seconds))
            label = f"correction {'on' if correct else 'off'}: {1000 * path_um.std():.0f} nm rms"
            panel.plot(time_s, 1000 * path_um, colour, label=label)
            print(f"{band} band, {label}")
        panel.set_ylabel(f"{band}, {wavelength_um} µm (nm)")
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[0].set_title("Simulated science path of baseline 1-2, with the K-band phase held")
    panels[-1].set_xlabel("time (s)")
    figure.savefig(plot_path, dpi=100)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
