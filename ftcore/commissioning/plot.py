"""One page on which a bad calibration shows at a glance."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_names
from ftcore.base.plot_style import house_style, rendered
from ftcore.calibration import Calibration
from ftcore.commissioning.bench import Array
from ftcore.commissioning.procedure import Result
from ftcore.commissioning.summary import contrast

_MAX_LEGEND_ENTRIES = 10  # After that, the colours repeat.


def plot_as_png(result: Result) -> bytes:
    with house_style():
        return rendered(_page(result))


def _page(result: Result) -> Figure:
    calibration = result.calibration
    figure = Figure(figsize=(14, 9), layout="constrained")
    dark, noise, transmission, scan, contrasts, taps = figure.subplots(2, 3).ravel()
    # A $ in a mode's name would start mathematics.
    mode = f", mode {result.mode}".replace("$", r"\$") if result.mode else ""
    title = f"{repr(calibration).strip('<>')}{mode}"
    figure.suptitle(f"{title}. Measured now: {', '.join(result.steps)}")
    _pixel_map(dark, "Dark level (ADU); × is a bad pixel", calibration.dark_adu, result)
    _pixel_map(noise, "Read noise of each pixel (ADU)", result.noise_adu, result)
    _transmissions(transmission, result)
    _weakest_scan(scan, result)
    _contrasts(contrasts, calibration)
    _taps(taps, result)
    return figure


def _pixel_map(axes: Axes, title: str, values: Array | None, result: Result) -> None:
    if values is None:
        return _not_measured(axes, title)
    bad, shape = result.calibration.bad_pixels, result.image_shape
    _image(axes, np.ma.array(values, mask=bad), "channel", shape)
    rows, columns = np.nonzero(_tiled(bad, shape).filled(False))
    axes.plot(columns + 1, rows + 1, "rx", markersize=6 if shape is None else 2)
    axes.set(title=title)
    return None


def _transmissions(axes: Axes, result: Result) -> None:
    calibration = result.calibration
    bad = np.repeat(calibration.bad_pixels[:, :, None], calibration.telescopes, axis=2)
    beams = np.ma.array(calibration.v2pm[:, :, : calibration.telescopes], mask=bad).mean(axis=0).T
    _image(axes, beams / beams.sum(axis=1, keepdims=True), "beam", result.image_shape)
    axes.images[0].set_clim(vmin=0)  # Or an even split would show only its noise.
    axes.set(title="Share of each beam's light")


def _weakest_scan(axes: Axes, result: Result) -> None:
    if not result.scans:
        return _not_measured(axes, "Pair scan")
    calibration = result.calibration
    baseline = int(np.argmin([scan.snr or np.inf for scan in result.scans]))
    scan, channel = result.scans[baseline], len(calibration.wavelengths) // 2
    wavelength_um, fringes = calibration.wavelengths[channel], scan.fringe_adu[channel]
    path_um = np.linspace(scan.path_um.min(), scan.path_um.max(), 400)
    for output, light in zip(scan.outputs, scan.light_adu.T, strict=True):
        fitted, at_frames = (
            (fringes[output].conj() * np.exp(2j * np.pi * paths / wavelength_um)).real
            for paths in (path_um, scan.path_um)
        )
        (line,) = axes.plot(path_um, fitted + np.mean(light - at_frames), label=str(output + 1))
        axes.plot(scan.path_um, light, ".", color=line.get_color(), markersize=2, alpha=0.5)
    name = baseline_names(calibration.telescopes)[baseline]
    title = f"Weakest pair: {name} at {wavelength_um:.3f} µm, S/N {scan.snr:.0f}"
    above = "above the dark" if result.piston_scan is None else "from this pair's fringes"
    axes.set(title=title, xlabel="path (µm)", ylabel=f"ADU {above}")
    _legend(axes, "output")
    return None


def _contrasts(axes: Axes, calibration: Calibration) -> None:
    order, values = np.argsort(calibration.wavelengths), contrast(calibration)
    for name, column in zip(baseline_names(calibration.telescopes), values[order].T, strict=True):
        if column.any():
            axes.plot(calibration.wavelengths[order], column, "o-", label=name)
    axes.set(title="Contrast", xlabel="wavelength (µm)", ylim=(0, max(1.05, 1.05 * values.max())))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    _legend(axes, "baseline")


def _taps(axes: Axes, result: Result) -> None:
    for beam, taps in enumerate(result.calibration.actuator_response):
        error = None if result.taps is None else result.taps.tap_error[beam]
        label = f"{beam + 1}: {taps.sum():.3g} µm/V"
        axes.errorbar(np.arange(len(taps)) + 1, taps, error, fmt="o-", label=label)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(title="Actuator taps", xlabel="frames after the command", ylabel="µm/V")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _legend(axes, "actuator")


def _image(axes: Axes, values: Array, row_name: str, shape: tuple[int, int] | None) -> None:
    """`values` is (rows, outputs). With a `shape`, each row is drawn as an image."""
    rows, columns = (drawn := _tiled(values, shape)).shape
    image = axes.imshow(drawn, interpolation="none", extent=(0.5, columns + 0.5, rows + 0.5, 0.5))
    axes.figure.colorbar(image, ax=axes)
    axes.grid(False)
    if shape is None:
        axes.set(xlabel="output", ylabel=row_name, aspect="auto")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        axes.set(xlabel=f"{row_name}s 1 to {len(values)}, in reading order", xticks=[], yticks=[])


def _tiled(values: NDArray[Any], shape: tuple[int, int] | None) -> "np.ma.MaskedArray[Any, Any]":
    if shape is None:
        return np.ma.array(values)
    (rows, columns), across = shape, math.ceil(math.sqrt(len(values)))
    down = math.ceil(len(values) / across)
    tiles = np.ma.array(np.zeros((down * across, rows + 1, columns + 1), values.dtype), mask=True)
    tiles[: len(values), :-1, :-1] = values.reshape(-1, *shape)
    page = tiles.reshape(down, across, rows + 1, -1).swapaxes(1, 2).reshape(down * (rows + 1), -1)
    return np.ma.array(page[:-1, :-1])


def _legend(axes: Axes, title: str) -> None:
    if len(axes.get_legend_handles_labels()[1]) <= _MAX_LEGEND_ENTRIES:
        axes.legend(title=title, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.16))


def _not_measured(axes: Axes, title: str) -> None:
    axes.set(title=title, xticks=[], yticks=[])
    axes.text(0.5, 0.5, "not measured this time", ha="center", transform=axes.transAxes)
