import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.api import VAR

from ftcore import ControlSettings
from ftcore.control.estimating.history import History
from ftcore.control.fitting import design
from ftcore.control.fitting.fitter import Fitter
from ftcore.control.fitting.gusts import with_gusts
from ftcore.control.fitting.refusal import FitRefusedError, refuse_unsafe
from ftcore.control.fitting.series import Series
from ftcore.control.fitting.vector import fit_vector
from tests.helpers.scenes.missed_frames import missing_frames
from tests.helpers.scenes.plant import Plant, calibration, shaking
from tests.helpers.support import dark, rms_nm, simulate, true_nm

PRIOR = design.prior(calibration(3), ControlSettings(model_order=8))


def series_of(steps_um, noise_um, rng):
    paths_um = steps_um.cumsum(axis=0) + rng.normal(0, noise_um, steps_um.shape)
    good = np.ones(len(paths_um), bool)
    follows = np.r_[False, good[1:]]
    return Series([0, 1, 2], np.eye(2), paths_um, noise_um**2 * np.eye(2), good, follows)


def resonant_steps(rng, rows=20_000):
    return signal.lfilter([1], [1, -1.7, 0.9], rng.normal(0, 0.01, (rows, 2)), axis=0)


def test_with_no_noise_to_take_out_the_vector_fit_is_statsmodels(monkeypatch):
    monkeypatch.setattr("ftcore.control.fitting.vector._NOISE_SHARES", (0.0,))
    rng = np.random.default_rng(0)
    steps_um = resonant_steps(rng) @ [[1, 0.5], [0, 1]]
    fitted = fit_vector(series_of(steps_um, 1e-9, rng), PRIOR)
    order = np.flatnonzero(fitted.coefficients.any(axis=(1, 2)))[-1] + 1
    reference = VAR(steps_um).fit(order, trend="n")
    assert 2 <= order < 8
    assert fitted.coefficients[:order] == pytest.approx(reference.coefs, abs=2e-3)
    assert fitted.noise == pytest.approx(reference.sigma_u_mle, rel=0.01)


def test_with_gusts_of_no_size_only_the_noise_of_a_model_grows():
    coefficients = np.array([[[1.2, 0.3], [-0.1, 0.8]], [[-0.6, 0.0], [0.2, -0.3]]])
    noise = np.array([[2.0, 0.5], [0.5, 1.0]])
    for rung, (same, grown) in enumerate(with_gusts(coefficients, noise, 0.0), 1):
        assert same == pytest.approx(coefficients, abs=1e-9)
        assert grown == pytest.approx(2**rung * noise)


def test_sensor_noise_is_not_taken_for_disturbance():
    rng = np.random.default_rng(0)
    series = series_of(resonant_steps(rng), 0.1, rng)
    plain = VAR(np.diff(series.path_um, axis=0)).fit(8, trend="n").sigma_u_mle
    assert np.trace(fit_vector(series, PRIOR).noise) < 0.35 * np.trace(plain)


@pytest.mark.parametrize(
    ("steps_um", "message"),
    [
        (1e-6 * 1.007 ** np.arange(1900), "unstable"),
        (1e-6 * (-1.007) ** np.arange(1900), "unstable"),
    ],
)
def test_a_dangerous_fit_is_refused(steps_um, message):
    rows = np.zeros(len(steps_um), History(4, 6, 1000).row.dtype)
    rows["step_um"], rows["weight"] = steps_um[:, None], 1
    rows["step_um"] += np.random.default_rng(0).normal(0, 1e-3, (len(rows), 6))
    with pytest.raises(FitRefusedError, match=message):
        Fitter(calibration(), ControlSettings(law="gravity")).fit(rows)


def test_a_fit_that_is_not_finite_is_refused():
    with pytest.raises(FitRefusedError, match="not finite"):
        refuse_unsafe(PRIOR._replace(noise=PRIOR.noise * np.nan))


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_with_too_few_frames_the_old_model_stays(law):
    plant = Plant(law=law)
    assert not plant.controller.refit()
    plant.run(300, shaking(300))
    assert not plant.controller.refit()
    assert plant.controller.telemetry["model_serial"] == 0


def test_the_optimal_command_inverts_a_pure_delay():
    on_future, on_recent = design.optimal_command(np.array([0.0, 0.0, 1.0, 0.0]), 1e-12)
    assert on_future == pytest.approx(-np.eye(len(on_future))[2], abs=1e-6)
    assert on_recent == pytest.approx(0, abs=1e-6)


def test_the_model_is_refitted_on_schedule():
    frames = simulate(12, "gravity", scenario="quiet")
    fitted_s = frames.time_s[1:][np.diff(frames.model_serial) > 0]
    assert fitted_s[0] < 1.5
    assert np.diff(fitted_s) == pytest.approx([5, 5], abs=0.15)


@pytest.mark.parametrize("law", ["adaptive", "gravity"])
def test_three_telescopes_get_a_fit_while_the_fourth_stays_dark(law):
    def others_nm(**more):
        frames = simulate(8, law, **more)
        return frames.true_residual_um[frames.time_s > 6.5][:, 3:].std()

    assert others_nm(events=[dark(0, 99, [1])]) < 1.2 * others_nm()


@pytest.mark.parametrize(
    "trouble",
    [
        {"kind": "cosmic_ray", "every_s": 0.05, "electrons": 1500},
        dark(0.5, 0.002, every_s=0.3),
        dark(0.5, 0.3, [2], every_s=1.3),
    ],
    ids=["cosmic rays", "blank frames", "flux gaps"],
)
def test_outliers_and_gaps_do_not_poison_the_fit(trouble):
    def quiet_spells_nm(*events):
        frames = simulate(12, scenario="at", snr=45, events=events)
        sizes_um = np.abs(frames.true_residual_um[frames.time_s > 7])
        return np.median(sizes_um[frames.locked[frames.time_s > 7].all(axis=1)])

    assert quiet_spells_nm(trouble) < 1.12 * quiet_spells_nm()


def test_a_tenth_of_the_frames_missed_spoils_no_fit():
    clean, missing = (missing_frames(8, share) for share in (0, 0.1))
    assert missing.fits == [True, True]
    assert rms_nm(missing.residual_um[2000:]) < 1.3 * rms_nm(clean.residual_um[2000:])


def test_cosmic_rays_barely_touch_the_residual():
    rays = {"kind": "cosmic_ray", "every_s": 0.05, "electrons": 1500}
    clean, struck = (simulate(8, scenario="at", events=events) for events in ([], [rays]))
    assert true_nm(struck, 2) < 1.05 * true_nm(clean, 2)
