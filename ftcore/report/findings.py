"""What went wrong, in sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcore.recording.contents import Contents
from ftcore.report.clock import Clock
from ftcore.report.tally import Tally, means_of

_LOW_LOCKED_SHARE = 0.95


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
    warnings = [event for event in contents.events if event["is_warning"]]
    firsts = {event["kind"]: event for event in reversed(warnings)}
    for kind, count in Counter(event["kind"] for event in warnings).items():
        frame, more = firsts[kind]["frame"], f" ({count} warnings of this kind)" * (count > 1)
        utc = clock.utc(frame)
        when = f"{clock.time_s(frame):.1f} s ({utc[11:21]} UTC)" if utc else f"frame {frame}"
        found.append(f"At {when}: {firsts[kind]['message']}{more}")
    return found
