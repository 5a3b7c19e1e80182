import gzip

import numpy as np
import pytest
from astropy.io import fits

from ftcore import InputError
from ftcore_vlti import read_vlti_header
from tests.helpers.vlti_headers import delay_m, made_up_header

REAL = ["A0-G1-J2-K0.iss", "small_array.iss"]


@pytest.mark.parametrize("name", REAL)
def test_real_air_paths_make_up_the_geometric_delay(data, name):
    header = read_vlti_header(data / "vlti" / name)
    assert np.ptp(header.geometric_delay_m()) > 20
    assert np.ptp(header.start_path_m - header.geometric_delay_m()) < 0.05
    assert header.air_mol_per_m3 == pytest.approx(31.1, abs=0.1)


@pytest.mark.parametrize("name", REAL)
def test_turning_the_sky_back_leads_from_the_real_end_to_the_real_start(data, name):
    header = read_vlti_header(data / "vlti" / name)
    misses_m = [np.ptp(header.path_m(-back_s) - header.start_path_m) for back_s in range(200)]
    assert misses_m[0] > 0.4
    assert min(misses_m) < 0.005


def test_the_real_header_with_no_delay_lines_is_refused_by_the_key(data):
    with pytest.raises(InputError, match="has no ESO DEL DLT1 OPL END"):
        read_vlti_header(data / "vlti/no_delay_lines.iss")


def test_the_paths_follow_the_star_for_an_hour_and_the_air_is_the_tunnels(tmp_path):
    header = read_vlti_header(made_up_header(tmp_path / "a.iss", exposure_s=60))
    assert np.ptp(header.path_m(3600) - delay_m(3660)) < 0.002
    assert header.air_mol_per_m3 == pytest.approx(74_400 / 8.3145 / 288.15, rel=1e-4)
    # Saturated air at 10 °C holds 9.4 g/m³.
    assert header.water_mol_per_m3 == pytest.approx(0.2 * 9.4 / 18 * 283 / 288, rel=0.01)


@pytest.mark.parametrize("form", ["gzip", "utf-8", "utf-8-sig", "utf-16"])
def test_a_header_reads_alike_when_packed_or_as_text(tmp_path, form):
    path = made_up_header(tmp_path / "a.iss")
    expected = read_vlti_header(path).end_path_m
    text = "Target ß Pic\r\n" + fits.getheader(path).tostring("\r\n").lower()
    path.write_bytes(gzip.compress(path.read_bytes()) if form == "gzip" else text.encode(form))
    assert np.array_equal(read_vlti_header(path).end_path_m, expected)


@pytest.mark.parametrize("value", ["far", -1.0, True, None])
def test_an_impossible_value_is_refused_by_its_key(tmp_path, value):
    path = made_up_header(tmp_path / "a.iss", **{"ISS CONF A3L": value})
    with pytest.raises(InputError, match="ESO ISS CONF A3L is"):
        read_vlti_header(path)


def test_a_spoilt_header_is_read_or_refused_and_never_crashes(tmp_path):
    path, random, refused = made_up_header(tmp_path / "a.iss"), np.random.default_rng(1), 0
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(60):
        content = whole[: random.choice([len(whole), random.integers(len(whole))])].copy()
        content[random.integers(len(content), size=4)] = random.integers(256, size=4)
        path.write_bytes(content.tobytes())
        try:
            assert np.isfinite(read_vlti_header(path).path_m(10)).all()
        except InputError:
            refused += 1
    assert 10 < refused < 60
