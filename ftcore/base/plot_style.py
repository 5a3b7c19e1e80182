"""The look that every plot shares. No pyplot, so no window and no global state."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

INK, RED, GREY = "#1c2330", "#c8372d", "#687385"
# Okabe and Ito's colours, which those with colour blindness can tell apart.
SERIES = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#999999")

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_STYLE = {
    "axes.edgecolor": "#aab2bf",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "figure.constrained_layout.use": True,
    "figure.labelsize": 9.5,
    "font.size": 9.5,
    "grid.color": "#e8ebf0",
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "savefig.dpi": 150,
    "text.parse_math": False,  # A dollar in a name is a dollar.
    "xtick.color": GREY,
    "ytick.color": GREY,
}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def plain_log_ticks(axis: Any, multiples: tuple[float, ...] = (1,)) -> None:
    axis.set_major_locator(LogLocator(subs=multiples, numticks=6 if len(multiples) == 1 else 30))
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_formatter(NullFormatter())


def _tick(value: float, position: int | None) -> str:
    if 1e-2 <= value < 1e4:
        return f"{value:g}"
    digit, power = f"{value:.0e}".split("e")
    return f"{digit}×" * (digit != "1") + "10" + str(int(power)).translate(_RAISED)


def label(text: str, longest: int = 24) -> str:
    """A user's text, made fit for a plot."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def rendered(figure: Figure, kind: str = "png") -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()
