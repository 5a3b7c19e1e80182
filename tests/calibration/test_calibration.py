import gzip

import numpy as np
import pytest
from astropy.io import fits

from ftcore import Calibration, InputError
from ftcore.air import DRY_AIR_MOL_PER_M3, band_delays, path_per_column
from tests.helpers.scenes.plant import TAPS, WAVELENGTHS, calibration

GOOD = {"wavelengths": WAVELENGTHS, "v2pm": calibration().v2pm, "actuator_response": TAPS}


def write_p2vm(path, polarisations="C", taps=True):
    v2pm = np.tile(GOOD["v2pm"].transpose(1, 2, 0), (len(polarisations), 1, 1))
    coherent = v2pm[:, 4:10] + 1j * v2pm[:, 10:]
    table = np.rec.fromarrays(
        [
            np.repeat([f"21-A-{p}" for p in polarisations], 24),
            v2pm[:, :4],
            abs(coherent),
            np.angle(coherent),
        ],
        [
            ("REGNAME", "S6"),
            ("TRANSMISSION", "f8", (4, 6)),
            ("COHERENCE", "f8", (6, 6)),
            ("PHASE", "f8", (6, 6)),
        ],
    )
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table, name="P2VM_FT")])
    for instrument, scale in (("GRAVITY_SC", 2e-6), ("GRAVITY_FT", 1e-6)):
        waves = np.rec.fromarrays([WAVELENGTHS * scale, [85e-9] * 6], names="EFF_WAVE,EFF_BAND")
        hdus.append(fits.BinTableHDU(waves, fits.Header({"INSNAME": instrument}), "OI_WAVELENGTH"))
    hdus[0].header["HIERARCH ESO FT RATE"] = 0.0033
    for (beam, tap), value in np.ndenumerate(TAPS if taps else []):
        hdus[0].header[f"HIERARCH ESO FT KAL P{beam + 1}_RESP{tap + 1}"] = value * 2 * np.pi / 2.2
    hdus.writeto(path)
    return path


@pytest.mark.parametrize("name", ["p2vm.fits", "p2vm.fits.gz"])
def test_a_gravity_product_is_read_in_our_units(tmp_path, name):
    read = Calibration.from_gravity(write_p2vm(tmp_path / name))
    assert read.wavelengths == pytest.approx(WAVELENGTHS)
    assert read.v2pm == pytest.approx(GOOD["v2pm"])
    assert read.actuator_response == pytest.approx(TAPS)
    assert read.frame_period == 0.0033


def test_split_polarisation_is_labelled(tmp_path):
    read = Calibration.from_gravity(write_p2vm(tmp_path / "split.fits", "PS"))
    assert read.polarisation.tolist() == [0] * 24 + [1] * 24


def test_a_product_without_taps_asks_for_them(tmp_path):
    path = write_p2vm(tmp_path / "old.fits", taps=False)
    with pytest.raises(InputError, match="no piezo taps"):
        Calibration.from_gravity(path)
    assert Calibration.from_gravity(path, actuator_response=TAPS).telescopes == 4


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda whole: b"", "not a FITS file"),
        (lambda whole: whole[:5000], "cut short"),
        (lambda whole: whole[: 4 * 2880], "cut short"),
        (lambda whole: gzip.compress(whole)[:-200], "cut-short gzip"),
        (lambda whole: whole.replace(b"P2VM_FT", b"P2VM_SC"), "no P2VM_FT"),
        (lambda whole: whole.replace(b"COHERENCE", b"INCOHEREN"), "COHERENCE"),
    ],
)
def test_a_damaged_product_is_refused_by_its_fault(tmp_path, damage, message):
    path = write_p2vm(tmp_path / "p2vm.fits")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        Calibration.from_gravity(path)


def test_the_measured_products(data):
    read = Calibration.from_gravity(data / "gravity/p2vm_2024-12-14.fits")
    assert read.wavelengths == pytest.approx(WAVELENGTHS, abs=1e-3)
    assert read.v2pm[:, :, :4].sum(axis=1) == pytest.approx(24, rel=1e-5)
    assert read.actuator_response.sum(axis=1) == pytest.approx(6.1, abs=0.15)
    with pytest.raises(InputError, match="no P2VM_FT"):
        Calibration.from_gravity(data / "gravity/onsky_product_2023-01-27.fits")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"wavelengths": WAVELENGTHS * 1e-6}, r"wavelengths \(µm\)"),
        ({"wavelengths": WAVELENGTHS[:5]}, r"v2pm has shape \(6, 24, 16\), but must be \(5 ch"),
        ({"v2pm": GOOD["v2pm"][:, :, :15]}, "telescopes²"),
        ({"v2pm": GOOD["v2pm"][:, ::2]}, "singular"),
        ({"v2pm": GOOD["v2pm"] * (np.arange(16) != 4)}, "singular"),
        ({"v2pm": GOOD["v2pm"] * (np.arange(16) != 2)}, "singular"),
        ({"v2pm": GOOD["v2pm"] * 0}, r"groups of telescopes \[1\], \[2\], \[3\] and \[4\]"),
        ({"v2pm": GOOD["v2pm"] * np.nan}, "NaN"),
        ({"v2pm": GOOD["v2pm"] * 1j}, "real numbers"),
        ({"actuator_response": TAPS.T}, "4 telescopes"),
        ({"actuator_response": [[1, -1]] * 4}, "sums to about zero"),
        ({"frame_period": 909}, "frame_period"),
        ({"stroke": -1}, "stroke"),
    ],
)
def test_a_bad_calibration_is_refused_by_its_fault(wrong, message):
    with pytest.raises(InputError, match=message):
        Calibration(**GOOD | wrong)


@pytest.mark.parametrize(
    ("wavelength_um", "refractivity"),
    [(2.2, 2.002034288e-4), (3.5, 2.00038916e-4), (4.7, 2.000323099e-4), (10.5, 1.998715738e-4)],
)
def test_dry_air_and_water_add_up_to_mathars_humid_air(wavelength_um, refractivity):
    water_mol_per_m3 = DRY_AIR_MOL_PER_M3 * 200 / 75_000
    path_um = DRY_AIR_MOL_PER_M3 * path_per_column("dry_air", wavelength_um)
    path_um += water_mol_per_m3 * path_per_column("water", wavelength_um)
    assert path_um * 1e-6 == pytest.approx(refractivity, abs=1e-10)


@pytest.mark.parametrize(("gas", "expected_um"), [("water", 0.572), ("dry_air", 0.0154)])
def test_group_less_phase_delay_in_k(gas, expected_um):
    phase_um, group_um = band_delays(gas, np.linspace(2, 2.4, 6))
    assert group_um - phase_um == pytest.approx(expected_um, rel=0.05)
