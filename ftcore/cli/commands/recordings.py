"""`ftcore report` and `ftcore export`. The work is imported only when one of them runs."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ftcore.cli.options import Json
from ftcore.cli.terminal import printable

if TYPE_CHECKING:
    from ftcore.recording.recording import Recording

Source = Annotated[Path, typer.Argument(metavar="FILE", help="A recording's file or folder.")]
Run = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which of a folder's runs, or latest.")
]
Stretch = Annotated[
    str | None,
    typer.Option(metavar="WHICH", help="Part of the run: a target's name, a number, or as 3-5."),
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
    stretch: Stretch = None,
) -> None:
    """Make one HTML page of what happened, from a recording or a GRAVITY file with OPDC."""
    from ftcore.files.saving import check_output, save_bytes
    from ftcore.recording.reading import read_telemetry
    from ftcore.telemetry.json_values import as_plain

    recording = read_telemetry(source, run, stretch)
    output = output or Path(f"{_stem(source, recording)}.html")
    check_output(output, overwrite, recording._contents.run_files)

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
    stretch: Stretch = None,
) -> None:
    """Write a recording of four telescopes as GRAVITY's OPDC table."""
    from ftcore.recording.opdc.export import export_opdc
    from ftcore.recording.reading import read_telemetry

    recording = read_telemetry(source, run, stretch)
    output = output or Path(f"{_stem(source, recording)}_opdc.fits")
    paths = export_opdc(recording, output, overwrite)
    if as_json:
        print(json.dumps({"files": list(map(str, paths)), "frames": recording.frames}, indent=2))
    else:
        print("\n".join(printable(f"wrote {path}") for path in paths))


def _stem(source: Path, recording: "Recording") -> str:
    name = os.path.basename(os.path.abspath(source))
    for ending in (".gz", ".fits"):
        name = name[: -len(ending)] if name.lower().endswith(ending) else name
    contents = recording._contents
    return (name or "recording") + f"_{contents.numbers}" * (not contents.is_whole)


def _digest(figures: dict[str, Any]) -> Iterator[str]:
    yield (
        "{title}{remark}: {duration_s:.1f} s, locked for {locked_share:.2%}; "
        "fringe jumps: {fringe_jumps}".format(
            **figures, remark=" (simulated)" * figures["simulated"]
        )
    )
    residuals = zip(figures["baselines"], figures["residual_nm"], strict=True)
    if len(figures["targets"]) > 1:
        yield from map(_target_line, figures["targets"])
    elif known := [f"{name} {nm:.0f}" for name, nm in residuals if nm is not None]:
        yield f"measured residual (nm): {', '.join(known)}"
    lines: dict[str, list[str]] = {}
    for line in figures["vibration_lines"]:
        words = "{frequency_hz:.1f} Hz ({rms_nm:.0f} nm)".format(**line)
        lines.setdefault(line["telescope"], []).append(words)
    for name, found in lines.items():
        yield f"lines on telescope {name}: {', '.join(found[:_LINES_TO_PRINT])}"
    if ranked := [one for one in figures.get("sensors", []) if one["rms_nm"]][:_LINES_TO_PRINT]:
        named = ("{name} ({rms_nm:.0f} nm)".format(**one) for one in ranked)
        yield f"sensors that explain most path: {', '.join(named)}"
    yield from figures["findings"]
    yield f"wrote {figures['output']}"


def _target_line(target: dict[str, Any]) -> str:
    from ftcore.report.figures import NO_TARGET, overall

    name = ", ".join([target["target"] or NO_TARGET, *target["modes"]])
    words = "stretch {stretch}, {name}: {duration_s:.1f} s, locked for {locked_share:.1%}"
    residual_nm = overall(target["residual_nm"])
    residual = "" if residual_nm is None else f", measured residual {residual_nm:.0f} nm"
    return words.format(name=name, **target) + residual
