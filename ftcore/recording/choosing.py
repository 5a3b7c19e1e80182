"""Choose stretches of a run, and refuse a question that has a different answer in each."""

import re
from collections.abc import Sequence

import numpy as np

from ftcore.base.errors import InputError
from ftcore.recording.contents import Contents, Stretch

_STRETCHES_TO_NAME = 12
_FACTS = {
    "camera modes": ("frame_period", "mode"),
    "targets": ("target_number",),
    "backgrounds": ("background_e",),
}


def by_target(contents: Contents) -> list[Contents]:
    return contents.split(lambda one: one.target_number)


def stretches_chosen(contents: Contents, wanted: int | str) -> Contents:
    """By a number, a range such as "3-5", or a target's name."""
    text, run = str(wanted).strip(), contents.run
    if numbers := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if 1 <= first <= last <= len(run):  # Otherwise it may be a name, as 0537-441 is.
            return contents.cut(run[first - 1], run[last - 1])
    named = [(one.stretches[0].target or "", one) for one in by_target(contents)]
    found = [one for name, one in named if name and name == text]
    found = found or [one for name, one in named if name and name.casefold() == text.casefold()]
    if len(found) > 1:
        visits = ", ".join(one.numbers for one in found)
        raise InputError(
            f"{contents.title} has {len(found)} visits to {text!r}. "
            f"Choose one by its stretches: {visits}"
        )
    if not found:
        raise InputError(f"{contents.title} has no stretch {text!r:.60}. It has {_listed(run)}")
    return found[0]


def only_one(contents: Contents, what: str) -> Stretch:
    """The first stretch, if the rest agree with it in `what`, a key of `_FACTS`."""
    first, *rest = contents.stretches
    for fact in _FACTS[what]:
        if not all(np.array_equal(getattr(one, fact), getattr(first, fact)) for one in rest):
            raise InputError(
                f"{contents.title} has several {what}. Choose a stretch, by its number or its "
                "target, with replay.stretch, sim.disturbance_stretch, or stretch= in "
                f"read_telemetry. It has {_listed(contents.stretches)}"
            )
    return first


def _listed(stretches: Sequence[Stretch]) -> str:
    words = []
    for one in stretches[:_STRETCHES_TO_NAME]:
        facts = (one.target, one.mode, f"{len(one.rows) * one.frame_period:.1f} s")
        words.append(f"{one.number} ({', '.join(filter(None, facts))})")
    more = len(stretches) - len(words)
    return ", ".join(words) + f", and {more} more, which `ftcore report` lists" * bool(more)
