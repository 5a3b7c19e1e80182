"""A backend in plain Python over a vendor's SDK, on a bench that nobody has calibrated.

ftcore calibrate --backend sdk_bench bench.fits
ftcore serve --backend sdk_bench --calibration bench.fits
"""

from functools import partial

import made_up_sdk as sdk

import ftcore
from ftcore.realtime import ActuatorSpec, CameraSpec, Frame, PythonBackend, Switch


class SdkBench(PythonBackend):
    camera_spec = CameraSpec(
        telescopes=2,
        wavelengths=[1.5, 1.6, 1.7],
        outputs=4,
        frame_period=2e-3,
        saturation_adu=16_383,
    )
    actuator_spec = ActuatorSpec(telescopes=2, max_volts=5.0, max_step_volts=1.0)

    def __init__(self) -> None:
        self.device = device = sdk.Device()
        self.lamp = Switch(device.lamp_is_on, device.set_lamp)
        self.shutters = [
            Switch(partial(device.shutter_is_open, beam), partial(device.set_shutter, beam))
            for beam in range(2)
        ]

    def connect(self) -> None:
        self.device.connect()

    def read(self, timeout_s: float) -> Frame | None:
        try:
            image, count, ready_ns = self.device.wait_for_image(timeout_s)
        except sdk.Timeout:
            return None
        return Frame(image, number=count, ready_ns=ready_ns)

    def write(self, volts, delay_line_um) -> None:
        self.device.set_voltages(volts)

    def close(self) -> None:
        self.device.disconnect()


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    return [ftcore.Factory("sdk_bench", SdkBench, None, "An example driver in Python")]
