"""Nowak et al. (2024) written out literally for four telescopes, with its misprints corrected.

It keeps the 600-element states and their dense matrices, and uses nothing from ftcore. Each name
in `as_printed` puts one misprint back.
"""

from collections import deque
from itertools import combinations, product

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from statsmodels.tsa.ar_model import AutoReg

LAGS = 150
PAIRS = list(combinations(range(4), 2))
M = np.array([np.eye(4)[j] - np.eye(4)[k] for j, k in PAIRS])
TRIANGLES = [(0, 3, 1), (0, 4, 2), (1, 5, 2)]  # 123, 124 and 134, as baselines jk, kl and jl


class DensePaper:
    multiplies_zeros = False  # The result is the same, and takes several times as long.

    def __init__(self, calibration, first_g, first_q, as_printed=()):
        self.calibration = calibration
        self.printed = set(as_printed)
        self.λ0 = 1 / np.mean(1 / calibration.wavelengths)
        self.P2VM = np.linalg.pinv(calibration.v2pm)
        self.c = calibration.actuator_response
        taps = self.c.shape[1]
        self.A_X = np.kron(np.eye(4), np.eye(LAGS, k=-1))
        self.C = block_diag(*[np.outer(np.eye(LAGS)[0], row) for row in self.c])
        sign = -1 if "measurement" in self.printed else 1
        self.H_φ = sign * np.kron(M, np.eye(LAGS)[0])
        self.H_ψ = np.kron(M, np.ones(LAGS) / LAGS)
        self.L, self.X, self.U = np.zeros(600), np.zeros(600), np.zeros((4, taps))
        self.P = np.zeros((600, 600))
        self.snrs, self.aligned = deque(maxlen=3), deque(maxlen=LAGS)
        self.bispectra, self.group_bispectra = deque(maxlen=350), deque(maxlen=350)
        self.open_loop = []
        self.frames_since_correction = 0
        self.corrections = []
        self.set_model(np.tile(first_g, (6, 1)), np.full(6, first_q))

    def set_model(self, g, q):
        blocks = []
        for row in g:
            A = np.eye(LAGS, k=-1)
            A[0, :23] = np.r_[row[0] + ("g′" not in self.printed), np.diff(row), -row[-1]]
            blocks.append(A)
        big_M = np.kron(M, np.eye(LAGS))
        big_M_plus = np.kron(np.linalg.pinv(M), np.eye(LAGS))
        corner = np.outer(np.eye(LAGS)[0], np.eye(LAGS)[0])
        self.A_L = big_M_plus @ block_diag(*blocks) @ big_M
        self.sparse_A_L = csr_array(self.A_L)
        self.Q = big_M_plus @ block_diag(*[one * corner for one in q]) @ big_M
        ahead = self.A_X if "shift" in self.printed else self.A_L
        H = np.kron(M, np.eye(LAGS)[0])
        self.F = (np.linalg.pinv(M) / self.c.sum(axis=1)[:, None]) @ H @ ahead @ ahead

    def refit(self):
        steps = np.r_[np.zeros((1, 6)), self.wrap(np.diff(self.open_loop, axis=0))]
        fits = [AutoReg(series, 22, trend="n").fit() for series in steps.T]
        self.set_model(np.array([fit.params for fit in fits]), [fit.sigma2 for fit in fits])

    def wrap(self, path):
        return path - self.λ0 * np.round(path / self.λ0)

    def closures(self, phasors, history):
        """eq. RefPD, in the case where telescope 1's baselines carry nothing."""
        history.append([phasors[a] * phasors[b] * phasors[c].conj() for a, b, c in TRIANGLES])
        return np.r_[0, 0, 0, np.angle(np.mean(history, axis=0))]

    def observe(self, pixels):
        calibration, λ0 = self.calibration, self.λ0
        fluxes = np.einsum("cuo,co->cu", self.P2VM, pixels)
        Γ = fluxes[:, 4:10] + 1j * fluxes[:, 10:]
        pixel_variance = (
            calibration.excess_noise * np.maximum(pixels, 0) + calibration.read_noise**2
        )
        variance = np.einsum("cuo,co->u", self.P2VM**2, pixel_variance)
        Φ = λ0 / (2 * np.pi) * np.angle(Γ.sum(axis=0))
        self.snrs.append(np.abs(Γ.sum(axis=0)) / np.sqrt((variance[4:10] + variance[10:]) / 2))
        W = np.diag((λ0 / (2 * np.pi * np.mean(self.snrs, axis=0))) ** 2)
        Φ_CP = λ0 / (2 * np.pi) * self.closures(Γ.sum(axis=0), self.bispectra)

        self.aligned.append(Γ * np.exp(-2j * np.pi * Φ / λ0))
        mean = np.mean(self.aligned, axis=0)
        cross = mean[1:] * mean[:-1].conj()
        Δσ = np.diff(1 / calibration.wavelengths)
        scale = np.abs(cross).sum(axis=0) / (2 * np.pi * Δσ @ np.abs(cross))
        if "group delay scale" in self.printed:
            scale = np.diff(calibration.wavelengths).mean() / (2 * np.pi)
        Ψ = scale * np.angle(cross.sum(axis=0))
        Ψ_CP = self.closures(cross.sum(axis=0), self.group_bispectra) / (2 * np.pi * Δσ.mean())
        return Φ, W, Φ_CP, Ψ, Ψ_CP

    def track_white_light(self, Ψ, Ψ_CP, W):
        """With Ψ_ZeroGD frozen at zero, take the nearest whole-fringe pattern of all."""
        self.frames_since_correction += 1
        if self.frames_since_correction < LAGS:
            return
        error = Ψ - self.H_ψ @ (self.L + self.X) - Ψ_CP
        patterns = np.array([(0, *rest) for rest in product((0, -1, 1), repeat=3)])
        misfit = (error - self.λ0 * patterns @ M.T) ** 2 @ (1 / np.diag(W))
        fringes = patterns[np.argmin(misfit)]
        if fringes.any():
            sign = -1 if "group delay step" in self.printed else 1
            self.L += sign * self.λ0 * np.repeat(fringes - fringes.mean(), LAGS)
            self.frames_since_correction = 0
            self.corrections.append(fringes)

    def step(self, pixels):
        Φ, W, Φ_CP, Ψ, Ψ_CP = self.observe(pixels)
        H = self.H_φ
        self.open_loop.append(Φ - Φ_CP - ("fit input" not in self.printed) * H @ self.X)
        S = H @ self.P @ H.T + W
        K = self.P @ H.T @ np.linalg.inv(S)
        innovation = self.wrap(Φ - Φ_CP - H @ (self.L + self.X))
        self.L = self.L + K @ (-innovation if "innovation" in self.printed else innovation)
        self.P += (1 if "covariance" in self.printed else -1) * K @ S @ K.T
        self.track_white_light(Ψ, Ψ_CP, W)
        volts = (1 if "command sign" in self.printed else -1) * self.F @ self.L

        self.U = np.c_[volts, self.U[:, :-1]]
        self.X = self.A_X @ self.X + self.C @ self.U.ravel()
        self.L = self.A_L @ self.L
        A = self.A_L if self.multiplies_zeros else self.sparse_A_L
        self.P = A @ (A @ self.P).T  # P is symmetric.
        self.P += self.Q
        return volts
