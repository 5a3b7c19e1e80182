"""What went wrong, in sentences."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcore.recording.contents import Contents
from ftcore.report.clock import Clock
from ftcore.report.tally import Tally, means_of

_LOW_LOCKED_SHARE = 0.95
_MAX_WORDINGS = 8  # of one kind of warning
_MEASUREMENT = re.compile(r"\d+\.\d+|\d+ ?%|\d[\d,]+\d")  # but not a telescope's number


def lock_findings(contents: Contents, tallies: Sequence[Tally]) -> list[str]:
    """Of one target. A new star takes time to find, so its complete lock is judged from then."""
    means, found = means_of(tallies), []
    is_named = contents.stretches[0].target is not None
    has_locked = any(one.lock_frame is not None for one in tallies)
    share = means["kept" if is_named else "tracking"][0]
    if not has_locked:
        in_use = " in use" * bool(means["in_use"].min() < 1)
        found.append(f"There was never a lock on all the telescopes{in_use}.")
    elif share < _LOW_LOCKED_SHARE:
        since = " since it was first found" * is_named
        found.append(f"The lock was complete for only {share:.1%} of the time{since}.")
    if has_locked and not np.nansum(means["tracked"]):
        found.append("No phase could be used. In an OPDC table, only rows of STATE 3 count.")
    facts = (contents.telescope_names, means["locked"], means["any_locked"], means["in_use"])
    for name, share, best, used in zip(*facts, strict=True):
        while_used = " while it was in use" * bool(used < 1)
        if share == 0 < best:
            found.append(f"Telescope {name} was never locked{while_used}.")
        elif share < _LOW_LOCKED_SHARE * best:
            found.append(
                f"Telescope {name} was locked for only {share:.1%} of the time{while_used}."
            )
    return found


def other_findings(contents: Contents, clock: Clock, figures: dict[str, Any]) -> list[str]:
    found = []
    if count := figures["unrecorded_frames"]:
        lost_s = sum(
            clock.gap_s(gap["first_frame"], gap["frames"]) * gap["unrecorded"] / gap["frames"]
            for gap in contents.gaps
            if gap["unrecorded"] and gap["frames"]
        )
        length = f", or {lost_s:.1f} s" * math.isfinite(lost_s)
        found.append(f"Frames that were not recorded: {count:,}{length}.")
    if count := figures["missed_frames"]:
        share = count / (count + contents.frames)
        found.append(f"Frames that the loop missed: {count:,}, or {share:.2%}.")
    spoilt = [one for one in contents.exposures if one["fringe_jumps"] or one["locked_share"] < 1]
    if spoilt:
        of_all = f"{len(spoilt)} of {len(contents.exposures)}"
        found.append(f"Exposures with a fringe jump, or with time out of lock: {of_all}.")
    return found + _warnings(contents, clock)


def _warnings(contents: Contents, clock: Clock) -> list[str]:
    """The first of each wording. Warnings of one kind may be of different telescopes or plugins."""
    kinds: dict[str, dict[str, list[Any]]] = {}
    for event in (event for event in contents.events if event["is_warning"]):
        wordings = kinds.setdefault(event["kind"], {})
        wording = _MEASUREMENT.sub("", event["message"])
        if wording not in wordings and len(wordings) == _MAX_WORDINGS:
            wording = next(reversed(wordings))
        wordings.setdefault(wording, []).append(event)
    groups = [events for wordings in kinds.values() for events in wordings.values()]
    found = []
    for first, *rest in sorted(groups, key=lambda events: events[0]["frame"]):
        frame, more = first["frame"], f" ({len(rest) + 1} warnings like this)" * bool(rest)
        utc = clock.utc(frame)
        when = f"{clock.time_s(frame):.1f} s ({utc[11:21]} UTC)" if utc else f"frame {frame}"
        found.append(f"At {when}: {first['message']}{more}")
    return found
