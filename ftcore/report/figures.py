"""The figures as numbers and sentences: what the page tabulates, and what `--json` prints."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from ftcore.report.lines import Vibration
from ftcore.report.survey import Survey

_LOW_LOCKED_SHARE = 0.95


def summarise(survey: Survey, vibrations: list[Vibration]) -> dict[str, Any]:
    recording, contents = survey.recording, survey.contents
    period_s = recording.frame_period
    unrecorded = sum(gap["unrecorded"] for gap in recording.gaps)

    def rms_nm(name: str) -> Any:
        return (1000 * np.sqrt(survey.means[name].value)).tolist() if name in survey.means else None

    figures = {
        "title": contents.title,
        "files": [str(path) for path in recording.files],
        "simulated": contents.simulated,
        "start_utc": survey.utc(survey.first_frame),
        "duration_s": (survey.last_frame + 1 - survey.first_frame) * period_s,
        "frames": recording.frames,
        "missed_frames": sum(gap["frames"] for gap in recording.gaps) - unrecorded,
        "unrecorded_frames": unrecorded,
        "lock_time_s": None if survey.lock_frame is None else survey.lock_frame * period_s,
        "locked_share": survey.tracking_rows / recording.frames,
        "fringe_jumps": sum(map(len, survey.jump_frames)),
        "baselines": [name.replace("–", "-") for name in survey.baselines],
        "tracked_share": survey.means["tracked"].value.tolist(),
        "snr": survey.means["snr"].value.tolist() if "snr" in survey.means else None,
        "residual_nm": rms_nm("residual_um"),
        "true_residual_nm": rms_nm("true_residual_um"),
        "vibration_lines": [
            {"telescope": one.name.replace("–", "-"), **dataclasses.asdict(line)}
            for one in vibrations
            for line in one.lines
        ],
        "exposures": [_exposure(survey, one) for one in recording.exposures],
    }
    return figures | {"findings": _findings(survey, figures)}


def percent(share: float) -> str:
    """Only all of it is 100%."""
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _exposure(survey: Survey, exposure: dict[str, Any]) -> dict[str, Any]:
    start, period_s = exposure["start_frame"], survey.recording.frame_period
    return exposure | {
        "start_utc": survey.utc(start),
        "start_s": start * period_s,
        "duration_s": (exposure["end_frame"] + 1 - start) * period_s,
    }


def _findings(survey: Survey, figures: dict[str, Any]) -> list[str]:
    """What went wrong, in sentences."""
    recording, period_s = survey.recording, survey.recording.frame_period
    found = list(survey.contents.remarks)
    if survey.lock_frame is None:
        found.append("There was never a lock on all the telescopes.")
    elif figures["locked_share"] < _LOW_LOCKED_SHARE:
        found.append(f"The lock was complete for only {figures['locked_share']:.1%} of the time.")
    if survey.lock_frame is not None and not any(figures["tracked_share"]):
        found.append("No phase could be used. In an OPDC table, only rows of STATE 3 count.")
    shares = np.nanmean(survey.envelopes["locked"].mean, axis=0)
    for name, share in zip(survey.contents.telescope_names, shares, strict=True):
        if share == 0 < shares.max():
            found.append(f"Telescope {name} was never locked.")
        elif share < _LOW_LOCKED_SHARE * shares.max():
            found.append(f"Telescope {name} was locked for only {share:.1%} of the time.")
    if count := figures["unrecorded_frames"]:
        found.append(f"Frames that were not recorded: {count:,}, or {count * period_s:.1f} s.")
    if count := figures["missed_frames"]:
        share = count / (count + recording.frames)
        found.append(f"Frames that the loop missed: {count:,}, or {share:.2%}.")
    spoilt = [one for one in recording.exposures if one["fringe_jumps"] or one["locked_share"] < 1]
    if spoilt:
        of_all = f"{len(spoilt)} of {len(recording.exposures)}"
        found.append(f"Exposures with a fringe jump, or with time out of lock: {of_all}.")
    warnings = [event for event in recording.events if event["is_warning"]]
    firsts = {event["kind"]: event for event in reversed(warnings)}
    for kind, count in Counter(event["kind"] for event in warnings).items():
        more = f" ({count} warnings of this kind)" * (count > 1)
        found.append(
            f"At {firsts[kind]['frame'] * period_s:.1f} s: {firsts[kind]['message']}{more}"
        )
    return found
