"""A VLTI header for a star whose place comes from the usual spherical trigonometry."""

import numpy as np
from astropy.io import fits

STATIONS_M = np.array([[14, 55, 4.5], [-30, 60, 4.5], [-110, 62, 4.5], [-5, 10, 4.5]])
FIXED_M = np.array([148.0, 120, 150, 111])
LATITUDE, DECLINATION, HOUR_ANGLE = np.radians([-24.6276, -40, -20])


def star(time_s):
    """West, south and up."""
    hour = HOUR_ANGLE + 2 * np.pi * time_s / 86164.1
    meridian, polar = np.cos(DECLINATION) * np.cos(hour), np.sin(DECLINATION)
    south = np.sin(LATITUDE) * meridian - np.cos(LATITUDE) * polar
    up = np.cos(LATITUDE) * meridian + np.sin(LATITUDE) * polar
    return np.array([np.cos(DECLINATION) * np.sin(hour), south, up])


def delay_m(time_s):
    return STATIONS_M @ star(time_s)


def made_up_header(path, start_s=0.0, exposure_s=0.0, **changes):
    west, south, up = star(start_s)
    cards = {"ISS CONF NTEL": 4, "ISS AMBI PRES": 744.0, "ISS AMBI TEMP": 10.0, "ISS AMBI RHUM": 20}
    cards |= {"ISS ALT": np.degrees(np.arcsin(up)), "ISS AZ": np.degrees(np.arctan2(west, south))}
    for arm in range(4):
        cards[f"ISS CONF A{arm + 1}L"] = FIXED_M[arm]
        cards[f"ISS TEMP TUN{arm + 1}"] = 13.5 + arm
        for axis, metres in zip("XYZ", STATIONS_M[arm], strict=True):
            cards[f"ISS CONF T{arm + 1}{axis}"] = metres
        for when, time_s in (("START", start_s), ("END", start_s + exposure_s)):
            cards[f"DEL DLT{arm + 1} OPL {when}"] = 220 + delay_m(time_s)[arm] - FIXED_M[arm]
    header = fits.Header([(f"HIERARCH ESO {key}", one) for key, one in (cards | changes).items()])
    fits.PrimaryHDU(header=header).writeto(path, overwrite=True)
    return path
