"""An exposure's figures as FITS cards."""

import math
import re
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ftcore.files.fits import import_fits

if TYPE_CHECKING:
    from astropy.io.fits import Header

_UNIX_EPOCH_MJD = 40_587
_VALUE_LETTERS = 68  # Longer text goes on in CONTINUE cards.


def exposure_header(exposure: Any) -> "Header":
    """Take an `Exposure`. FITS has no NaN, so a figure that is not known has no card."""
    start, end = exposure.start_utc, exposure.end_utc
    cards = [
        ("FT_START", _text(start), "UTC at the start of the first frame"),
        ("FT_END", _text(end), "UTC at the end of the last frame"),
        (
            "FT_MJD",
            start and round(_UNIX_EPOCH_MJD + start.timestamp() / 86_400, 9),
            "[d] FT_START",
        ),
        ("FT_TIME", round(exposure.seconds, 6), "[s] length on the fringe tracker's clock"),
        ("FT_FIRST", exposure.start_frame, "first frame of the fringe tracker"),
        ("FT_NFRAM", exposure.frames, "frames, missed ones included"),
        ("FT_TARG", exposure.target, "target"),
        ("FT_MODE", exposure.mode, "camera mode at the start"),
        ("FT_TELS", ",".join(map(str, exposure.telescopes)), "telescopes judged"),
        ("FT_LOCK", round(exposure.locked_share, 6), "share of the time with all those locked"),
        ("FT_JUMPS", exposure.fringe_jumps, "fringe jumps among those"),
    ]
    shares, residuals_nm = exposure.baseline_locked_share.tolist(), exposure.residual_nm.tolist()
    for j, k, share, nm in zip(
        exposure._first + 1, exposure._second + 1, shares, residuals_nm, strict=True
    ):
        known_nm = round(nm, 1) if math.isfinite(nm) else None
        cards += [
            (f"FT_L{j:02}{k:02}", round(share, 6), f"share locked, baseline {j}-{k}"),
            (f"FT_R{j:02}{k:02}", known_nm, f"[nm] measured rms residual, baseline {j}-{k}"),
        ]
    for j, count in enumerate(exposure.fringe_count, start=1):
        cards.append((f"FT_CNT{j:02}", count, f"fringes taken off telescope {j} before the start"))
    return _header([card for card in cards if card[1] is not None])


def _text(utc: datetime | None) -> str | None:
    return utc.strftime("%Y-%m-%dT%H:%M:%S.%f") if utc else None


def _header(cards: list[tuple[str, Any, str]]) -> "Header":
    header: Header = import_fits().Header()
    for keyword, value, comment in cards:
        if isinstance(value, str):
            # FITS text is printable ASCII, and a last & would ask for a CONTINUE card.
            value = re.sub("&$", r"\\x26", value.strip().encode("unicode_escape").decode())
            letters = len(value) + value.count("'")
            comment = comment if letters + len(comment) + 3 <= _VALUE_LETTERS else ""
            if letters > _VALUE_LETTERS:
                value = value.replace("'", r"\x27")  # astropy may break a card inside its pair.
                header["LONGSTRN"] = "OGIP 1.0", "long text goes on in CONTINUE cards"
        header[keyword] = value, comment
    return header
