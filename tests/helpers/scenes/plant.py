"""A plain NumPy interferometer for `Controller`, which shares no code with the simulator."""

from itertools import combinations

import numpy as np

import ftcore

WAVELENGTHS = np.array([2.002, 2.072, 2.166, 2.267, 2.358, 2.391])
TAPS = np.array([[1.6, 4.0, 0.5], [1.0, 3.7, 1.3], [0.8, 3.2, 1.9], [1.0, 4.4, 0.7]])


def textbook_abcd(telescopes, only=None):
    """Each output is |E_j + E_k·exp(−iθ)|², for θ = 0, π/2, π and 3π/2. Pairs count from 0."""
    pairs = list(combinations(range(telescopes), 2))
    rows = np.zeros((len(pairs), 4, telescopes**2))
    for baseline, pair in enumerate(pairs):
        turn = np.exp(0.5j * np.pi * np.arange(4))
        rows[baseline, :, pair] = 1
        rows[baseline, :, telescopes + baseline] = 2 * turn.real
        rows[baseline, :, telescopes + len(pairs) + baseline] = -2 * turn.imag
    return rows[[only is None or pair in only for pair in pairs]].reshape(-1, telescopes**2)


def calibration(telescopes=4, wavelengths=WAVELENGTHS, taps=TAPS, only=None, **more):
    v2pm = np.tile(textbook_abcd(telescopes, only), (len(wavelengths), 1, 1))
    taps = np.resize(taps, (telescopes, np.shape(taps)[1]))
    return ftcore.Calibration(wavelengths, v2pm, taps, **more)


class Plant:
    """Set `disturbance_um`, `flux` or `visibility` between frames."""

    def __init__(self, described=None, noisy=True, sensors=None, **settings):
        self.calibration = described or calibration()
        control = ftcore.ControlSettings(**settings)
        self.controller = ftcore.Controller(self.calibration, control, sensors=sensors)
        self.controller.start()
        self.first, self.second = np.transpose(self.calibration.baselines)
        self.rng = np.random.default_rng(1)
        self.noisy = noisy
        self.flux = np.full(self.calibration.telescopes, 125.0)  # S/N 45
        self.visibility = np.ones(len(self.first), complex)
        self.curvature_rad = np.zeros(self.calibration.telescopes)
        self.disturbance_um = np.zeros(self.calibration.telescopes)
        self.volts = np.zeros_like(self.calibration.actuator_response)

    @property
    def paths_um(self):
        return self.disturbance_um + (self.volts * self.calibration.actuator_response).sum(axis=1)

    @property
    def opd_um(self):
        return self.paths_um[self.first] - self.paths_um[self.second]

    def frame(self):
        wavelengths = self.calibration.wavelengths[:, None]
        curve = (1 - self.calibration.central_wavelength / wavelengths) ** 2
        phases = 2 * np.pi * self.paths_um / wavelengths + curve * self.curvature_rad
        fields = np.sqrt(self.flux) * np.exp(1j * phases)
        coherent = self.visibility * fields[:, self.first] * fields[:, self.second].conj()
        fluxes = np.c_[np.abs(fields) ** 2, coherent.real, coherent.imag]
        pixels = np.einsum("cou,cu->co", self.calibration.v2pm, fluxes)
        variance = self.calibration.excess_noise * np.maximum(pixels, 0)
        noise = np.sqrt(variance + self.calibration.read_noise**2)
        return pixels + self.noisy * noise * self.rng.standard_normal(pixels.shape)

    def apply(self, volts):
        self.volts = np.c_[volts, self.volts[:, :-1]]
        return volts

    def run(self, frames, disturbance_um=None, readings=None):
        """Return each frame's true path differences."""
        seen = []
        for index in range(frames):
            if disturbance_um is not None:
                self.disturbance_um = disturbance_um[index]
            seen.append(self.opd_um)
            newest = None if readings is None else readings[index]
            self.apply(self.controller.step(self.frame(), newest))
        return np.array(seen)


def shaking(frames, telescopes=4, seed=2):
    """A slow wander with a line on each telescope, starting from zero."""
    rng = np.random.default_rng(seed)
    cycles = np.outer(np.arange(frames), rng.uniform(0.02, 0.08, telescopes))
    paths = 0.2 * np.sin(2 * np.pi * cycles) + rng.normal(0, 0.01, cycles.shape).cumsum(axis=0)
    return paths - paths[0]
