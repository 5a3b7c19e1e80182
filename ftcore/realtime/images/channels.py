"""A backend that gives images, as one that gives channels."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration
from ftcore.calibration.channel_settings import ChannelSettings
from ftcore.calibration.specs import CameraSpec, ImageSpec
from ftcore.realtime.abi import Backend, Port
from ftcore.realtime.devices.wrapper import Wrapper
from ftcore.realtime.images.gathering import Gatherer, read_frame
from ftcore.realtime.images.layout import Layout, lay_out


class Channels(Wrapper):
    """What the settings leave out is taken from the calibration's file, if there is one."""

    def __init__(
        self, inner: Backend, spec: ImageSpec, settings: ChannelSettings, filed: Calibration | None
    ) -> None:
        super().__init__(inner)
        wavelengths = _wavelengths(settings, filed)
        self.layout = layout = lay_out(settings, spec.shapes, len(wavelengths))
        if filed is not None and filed.dark_adu.shape != layout.sources.shape[:2]:
            raise InputError(
                f"the images make {layout.sources.shape[1]} outputs in a channel, "
                f"but the calibration has {filed.dark_adu.shape[1]}"
            )
        full_adu = settings.saturation_adu or spec.saturation_adu
        self.camera_spec = _camera_spec(spec, settings, layout, wavelengths, full_adu)
        self.image_shape = layout.channel_shape
        self._gatherer: Gatherer | None = None
        if not layout.is_plain or settings.difference_reads:
            self._gatherer = Gatherer(layout, settings, full_adu)
            self._port = Port(read_frame.address, self._gatherer.address)

    @property
    def images(self) -> NDArray[np.float64] | None:
        """A copy of the newest, end to end and perhaps torn. None if they are the frame itself."""
        return None if self._gatherer is None else self._gatherer.images[:-1].copy()

    def open(self) -> tuple[Port, Port]:
        camera, actuators = self.inner.open()
        if self._gatherer is None or not camera.function:
            return camera, actuators
        self._gatherer.read_function, self._gatherer.read_context = camera
        self._forget_last_read()
        return self._port, actuators

    def set_mode(self, name: str) -> None:
        self._forget_last_read()
        self.inner.set_mode(name)

    def _forget_last_read(self) -> None:
        if self._gatherer is not None:
            self._gatherer.ramp.last_adu.fill(np.nan)


def _wavelengths(settings: ChannelSettings, filed: Calibration | None) -> NDArray[np.float64]:
    given = np.array(settings.wavelengths_um)
    if filed is None and not len(given):
        raise InputError("it gives images, so it needs channels.wavelengths_um or a calibration")
    if filed is None:
        return given
    if len(given) not in (0, len(filed.wavelengths)):
        raise InputError(
            f"channels.wavelengths_um has {len(given)} channels, "
            f"and the calibration has {len(filed.wavelengths)}"
        )
    return filed.wavelengths


def _camera_spec(
    spec: ImageSpec,
    settings: ChannelSettings,
    layout: Layout,
    wavelengths: NDArray[np.float64],
    full_adu: float | None,
) -> CameraSpec:
    """The detector's figures are for one pixel, and an output may be several."""
    pixels, binned = layout.used[layout.sources].sum(axis=2), layout.sources.shape[2]
    dark_adu, read_noise = settings.dark_adu, settings.read_noise
    return CameraSpec(
        spec.telescopes,
        wavelengths,
        pixels.shape[1],
        spec.frame_period,
        saturation_adu=None if settings.difference_reads else full_adu and full_adu * binned,
        excess_noise=settings.excess_noise,
        bandwidths=settings.bandwidths_um or None,
        dark_adu=None if dark_adu is None else dark_adu * pixels,
        adu_per_electron=settings.adu_per_electron,
        read_noise=read_noise and read_noise * math.sqrt(binned),
        bad_pixels=pixels == 0,
    )
