import base64

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

import ftcore
from ftcore.report.lines import vibrations
from ftcore.report.spectra import Spectra, reverse_cumulative_nm
from ftcore.report.survey import Survey
from tests.helpers.recordings import Page, baselines, invoke, line, recorded
from tests.helpers.support import dark, jump, rms_nm

MARKUP = "<script>alert(1)</script>$\\x$"
LINES = [
    line(23.3, 150, 1),
    line(47.7, 100, 2),
    line(49.9, 80, 3),
    line(221.4, 50, 2, damping=0.002),
]


class Spectrograph:
    name = MARKUP

    @ftcore.hookimpl
    async def ftcore_run(self, tracker):
        for _ in range(2):
            await tracker.sleep(1)
            async with tracker.exposure():
                await tracker.sleep(1)


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "night"
    sim = {"scenario": "quiet", "vibration": LINES, "events": [jump(3.5, [3]), dark(5, 1, [4])]}
    return folder, recorded(folder, 12, plugins=[Spectrograph()], **sim)


def assert_finds_the_lines(figures):
    found = sorted(figures["vibration_lines"], key=lambda one: one["frequency_hz"])
    assert len(found) == len(LINES)
    for one, injected in zip(found, LINES, strict=True):
        assert one["telescope"] == str(injected["telescopes"][0])
        assert one["frequency_hz"] == pytest.approx(injected["frequency_hz"], abs=0.5)
        assert one["rms_nm"] == pytest.approx(injected["rms_nm"], rel=0.3)


def test_the_page_tells_what_happened_and_needs_nothing_else(night):
    folder, seen = night
    _, figures = invoke("report", folder, "-o", output := folder.with_suffix(".html"))
    assert_finds_the_lines(figures)
    assert (figures["fringe_jumps"], figures["simulated"]) == (1, True)
    assert [one["fringe_jumps"] for one in figures["exposures"]] == [0, 1]
    assert figures["residual_nm"][0] == pytest.approx(rms_nm(seen.residual_um[900:, 0]), rel=0.05)
    assert any(finding.startswith("Telescope 4") for finding in figures["findings"])
    page = Page(output)
    assert "Targets" not in page.text
    assert "script" not in page.tags
    assert page.text.count(MARKUP) == 2
    assert all(address.startswith(("#", "data:")) for address in page.addresses)
    images = [one.partition(",")[2] for one in page.addresses if one.startswith("data:image")]
    assert [base64.b64decode(image)[1:4] for image in images] == [b"PNG"] * 6
    with pytest.raises(ftcore.InputError, match="exists"):
        invoke("report", folder, "-o", output)


def test_an_opdc_table_tells_the_same(night, tmp_path, monkeypatch):
    monkeypatch.setattr("ftcore.report.page.rendered", lambda figure: b"")  # It is slow.
    monkeypatch.chdir(tmp_path)
    invoke("export", night[0])
    fits.setval("night_opdc.fits", "OBJECT", value=MARKUP)
    _, figures = invoke("report", "night_opdc.fits")
    assert_finds_the_lines(figures)
    assert (figures["fringe_jumps"], figures["snr"]) == (1, None)
    page = Page(tmp_path / "night_opdc.html")
    assert "script" not in page.tags
    assert any(MARKUP in text for text in page.text)


def test_a_night_with_no_fringes_gets_a_page_that_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("ftcore.report.page.rendered", lambda figure: b"")
    recorded(tmp_path / "night", 0.3, telescopes=2, events=[dark(0, 9)])
    _, figures = invoke("report", tmp_path / "night", "-o", tmp_path / "night.html")
    assert (figures["residual_nm"], figures["vibration_lines"]) == ([None], [])
    assert "never a lock" in "".join(Page(tmp_path / "night.html").text)


def test_each_lost_telescope_is_named_among_the_findings(tmp_path):
    losses = [dark(0.5, 2.5, [2]), dark(3.5, 2.5, [4]), dark(6.5, 2.5, [2])]
    recorded(folder := tmp_path / "night", 9, scenario="quiet", events=losses)
    _, figures = invoke("report", folder, "-o", tmp_path / "night.html")
    second, fourth = (one for one in figures["findings"] if one.startswith("At "))
    assert "telescope 2 has no light" in second
    assert second.endswith("(2 warnings like this)")
    assert "telescope 4 has no light" in fourth


def test_the_figures_do_not_depend_on_how_the_rows_are_cut_into_blocks(night, monkeypatch):
    whole = Survey(ftcore.read_telemetry(night[0]), lambda rows: None).course
    monkeypatch.setattr("ftcore.recording.recording._BLOCK_BYTES", 200_000)
    sizes = []
    pieces = Survey(ftcore.read_telemetry(night[0]), sizes.append).course
    assert len(sizes) > 10
    for name, envelope in whole.envelopes.items():
        np.testing.assert_allclose(pieces.envelopes[name].mean, envelope.mean, atol=1e-9)
        np.testing.assert_array_equal(pieces.envelopes[name].high, envelope.high)
    assert np.nanmin(whole.envelopes["actuator_um"].low) == night[1].actuator_um.min()


def test_the_spectra_are_scipys_and_sum_to_the_rms():
    noise_um = np.random.default_rng(1).normal(0, 0.1, (30_000, 6))
    spectra = Spectra(6, 1e-3)
    spectra.add(np.arange(30_000), noise_um, noise_um.cumsum(axis=0))
    welch = spectra.best()
    hz, expected = signal.welch(noise_um.cumsum(axis=0).T, 1000, nperseg=4096, detrend="linear")
    np.testing.assert_allclose(welch.frequency_hz, hz[1:-1])
    np.testing.assert_allclose(welch.open_loop, expected[:, 1:-1], rtol=1e-6)
    assert reverse_cumulative_nm(welch, welch.residual)[:, 0] == pytest.approx([100] * 6, rel=0.02)


def test_a_pure_tone_with_no_noise_is_one_line():
    frames, paths_um = np.arange(20_000), np.zeros((20_000, 4))
    paths_um[:, 0] = 0.1 * np.sqrt(2) * np.sin(2 * np.pi * 47.3e-3 * frames)
    spectra = Spectra(6, 1e-3)
    spectra.add(frames, baselines(paths_um), baselines(paths_um))
    ((found,), *others) = (one.lines for one in vibrations(spectra.best(), tuple("abcd")))
    assert (found.frequency_hz, found.rms_nm) == pytest.approx((47.3, 100), rel=0.02)
    assert others == [[], [], []]


def test_lines_are_found_through_chopping_and_missed_frames_and_none_is_made_up():
    random, frames = np.random.default_rng(2), np.arange(30_000)
    paths_um = random.normal(0, 0.02, (30_000, 4)).cumsum(axis=0)
    paths_um[:, 2] += 0.1 * np.sqrt(2) * np.sin(2 * np.pi * 61.3e-3 * frames)
    seen_um = np.where(frames[:, None] % 1000 < 600, baselines(paths_um), np.nan)
    kept, spectra = random.random(30_000) > 0.01, Spectra(6, 1e-3)
    spectra.add(frames[kept], seen_um[kept], seen_um[kept])
    found = vibrations(spectra.best(), tuple("abcd"))
    assert [len(one.lines) for one in found] == [0, 0, 1, 0]
    assert found[2].lines[0].frequency_hz == pytest.approx(61.3, abs=0.5)
    assert found[2].lines[0].rms_nm == pytest.approx(100, rel=0.15)
