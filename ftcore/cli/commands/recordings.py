"""`ftcore report` and `ftcore export`. The work is imported only when one of them runs."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from ftcore.cli.options import Json
from ftcore.cli.terminal import printable

Source = Annotated[Path, typer.Argument(metavar="FILE", help="A recording's file or folder.")]
Run = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which of a folder's runs, or latest.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]

_LINES_TO_PRINT = 3


def report(
    source: Source,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="PAGE.html", help="By default, FILE's name, here."),
    ] = None,
    run: Run = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Make one HTML page of what happened, from a recording or a GRAVITY file with OPDC."""
    from ftcore.files.saving import check_output, save_bytes
    from ftcore.recording.reading import read_telemetry
    from ftcore.telemetry.json_values import as_plain

    recording = read_telemetry(source, run)
    output = output or Path(f"{_stem(source)}.html")
    check_output(output, overwrite, recording.files)

    from ftcore.cli.console import progress_bar
    from ftcore.report.page import make_report

    with progress_bar("reading", recording.frames) as show_done:
        page, figures = make_report(recording, show_done)
    save_bytes(output, page.encode(errors="backslashreplace"), overwrite)
    figures = as_plain(figures | {"output": str(output)})
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        print("\n".join(map(printable, _digest(figures))))


def export(
    source: Source,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.fits", help="By default, FILE_opdc.fits here."),
    ] = None,
    run: Run = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a recording of four telescopes as GRAVITY's OPDC table."""
    from ftcore.recording.opdc.export import export_opdc
    from ftcore.recording.reading import read_telemetry

    recording = read_telemetry(source, run)
    paths = export_opdc(recording, output or Path(f"{_stem(source)}_opdc.fits"), overwrite)
    if as_json:
        print(json.dumps({"files": list(map(str, paths)), "frames": recording.frames}, indent=2))
    else:
        print("\n".join(printable(f"wrote {path}") for path in paths))


def _stem(source: Path) -> str:
    name = os.path.basename(os.path.abspath(source))
    for ending in (".gz", ".fits"):
        name = name[: -len(ending)] if name.lower().endswith(ending) else name
    return name or "recording"


def _digest(figures: dict[str, Any]) -> Iterator[str]:
    yield (
        "{title}{remark}: {duration_s:.1f} s, locked for {locked_share:.2%}; "
        "fringe jumps: {fringe_jumps}".format(
            **figures, remark=" (simulated)" * figures["simulated"]
        )
    )
    residuals = zip(figures["baselines"], figures["residual_nm"], strict=True)
    if known := [f"{name} {nm:.0f}" for name, nm in residuals if nm is not None]:
        yield f"measured residual (nm): {', '.join(known)}"
    lines: dict[str, list[str]] = {}
    for line in figures["vibration_lines"]:
        words = "{frequency_hz:.1f} Hz ({rms_nm:.0f} nm)".format(**line)
        lines.setdefault(line["telescope"], []).append(words)
    for name, found in lines.items():
        yield f"lines on telescope {name}: {', '.join(found[:_LINES_TO_PRINT])}"
    yield from figures["findings"]
    yield f"wrote {figures['output']}"
