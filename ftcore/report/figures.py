"""The figures as numbers: what the page tabulates, and what `--json` prints."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcore.recording.contents import Contents
from ftcore.report.clock import Clock
from ftcore.report.course import Course
from ftcore.report.findings import lock_findings, other_findings
from ftcore.report.lines import Vibration
from ftcore.report.sensor_ranking import Ranking
from ftcore.report.survey import Survey
from ftcore.report.tally import Tally, means_of

Figures = dict[str, Any]

NO_TARGET = "(no target)"


def summarise(
    course: Course, tallies: list[Tally], targets: list[Figures], vibrations: list[Vibration]
) -> Figures:
    contents, clock = course.contents, course.clock
    figures = {
        "title": contents.title,
        "files": [str(path) for path in contents.files],
        "simulated": contents.simulated,
        "baselines": [name.replace("–", "-") for name in course.baselines],
        **_scores(contents, tallies, clock),
        "vibration_lines": [
            {"telescope": one.name.replace("–", "-"), **dataclasses.asdict(line)}
            for one in vibrations
            for line in one.lines
        ],
        "exposures": [
            _exposure(clock, one, _target_at(contents, one["start_frame"]))
            for one in contents.exposures
        ],
        "commands": [
            {name: one.get(name) for name in ("frame", "source", "command", "message")}
            | {"utc": clock.utc(one["frame"]), "target": _target_at(contents, one["frame"])}
            for one in contents.events
            if one["kind"] == "commanded"
        ],
        "targets": targets,
    }
    of_locks = [
        f"{one['target'] or NO_TARGET}: {finding}" if len(targets) > 1 else finding
        for one in targets
        # Nobody expects a lock before the first star is named.
        if one["target"] or one["lock_time_s"] is not None or len(targets) == 1
        for finding in one["findings"]
    ]
    others = other_findings(contents, clock, figures)
    return figures | {"findings": [*contents.remarks, *of_locks, *others]}


def of_target(survey: Survey) -> Figures:
    contents, tallies, clock = survey.contents, survey.tallies, survey.course.clock
    first, scores = contents.stretches[0], _scores(contents, tallies, clock)
    locked = [one for one in tallies if one.lock_frame is not None]
    lock_s = scores["lock_time_s"]
    return {
        "number": first.target_number,
        "target": first.target,
        "stretch": contents.numbers,
        "modes": _distinct([one.stretch.mode for one in locked or tallies]),
        "lock_after_s": None if lock_s is None else lock_s - clock.time_s(first.first_frame),
        **scores,
        "exposures": len(contents.exposures),
        "stretches": [_of_stretch(one, clock) for one in tallies],
        "findings": lock_findings(contents, tallies),
    }


def of_sensors(ranking: Ranking | None) -> list[Figures]:
    return [
        {name: value for name, value in vars(one).items() if name != "density"}
        | {"peaks": [{"frequency_hz": hz, "rms_nm": nm} for hz, nm in one.peaks]}
        for one in (ranking.channels if ranking else [])
    ]


def _target_at(contents: Contents, frame: int) -> str | None:
    return contents.stretches[int(contents.stretch_indices(np.array([frame]))[0])].target


def _of_stretch(tally: Tally, clock: Clock) -> Figures:
    stretch = tally.stretch
    background_e = 0.0 if stretch.background_e is None else float(stretch.background_e.sum())
    return {
        "number": stretch.number,
        "mode": stretch.mode,
        "frame_period_s": stretch.frame_period,
        "law": stretch.settings.get("control", {}).get("law"),
        "background_e": background_e,
        **_scores(tally.contents, [tally], clock),
    }


def _scores(contents: Contents, tallies: Sequence[Tally], clock: Clock) -> Figures:
    means, first_frame = means_of(tallies), contents.stretches[0].first_frame
    unrecorded = sum(gap["unrecorded"] for gap in contents.gaps)
    locks = [one.lock_frame for one in tallies if one.lock_frame is not None]
    names = contents.telescope_names

    def rms_nm(name: str) -> Any:
        return (1000 * np.sqrt(means[name])).tolist() if name in means else None

    return {
        "start_utc": clock.utc(first_frame),
        "duration_s": clock.duration_s(first_frame, tallies[-1].last_frame),
        "frames": contents.frames,
        "missed_frames": sum(gap["frames"] for gap in contents.gaps) - unrecorded,
        "unrecorded_frames": unrecorded,
        "lock_time_s": clock.time_s(locks[0]) if locks else None,
        "locked_share": float(means["tracking"][0]),
        "left_out": [name for name, share in zip(names, means["in_use"], strict=True) if share < 1],
        "fringe_jumps": sum(one.fringe_jumps for one in tallies),
        "tracked_share": means["tracked"].tolist(),
        "snr": means["snr"].tolist() if "snr" in means else None,
        "flux_per_s": means["flux"].tolist() if "flux" in means else None,
        "residual_nm": rms_nm("residual_um"),
        "true_residual_nm": rms_nm("true_residual_um"),
    }


def _exposure(clock: Clock, exposure: Figures, target: str | None) -> Figures:
    start = exposure["start_frame"]
    if not (clock.knows(start) and clock.knows(exposure["end_frame"])):
        return exposure | dict.fromkeys(["target", "start_utc", "start_s", "duration_s"])
    return exposure | {
        "target": target,
        "start_utc": clock.utc(start),
        "start_s": clock.time_s(start),
        "duration_s": clock.duration_s(start, exposure["end_frame"]),
    }


def _distinct(values: Sequence[str | None]) -> list[str]:
    return [value for value in dict.fromkeys(values) if value]


def overall(values: Sequence[float | None] | None, power: int = 2) -> float | None:
    """The rms of those that are known, or with a power of 1 their mean."""
    known = [value**power for value in values or () if value is not None and math.isfinite(value)]
    return float((sum(known) / len(known)) ** (1 / power)) if known else None


def percent(share: float) -> str:
    """Only all of it is 100%."""
    if math.isnan(share):
        return "–"
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"
