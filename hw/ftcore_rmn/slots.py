"""The words of an instrument's request, and of the loop's reply."""

from typing import Any

import numpy as np

from ftcore import InputError, LinkError
from ftcore.nodes import Reply, Request, WaveformTable, seal, unseal
from ftcore_rmn.access import Words, integer_words, text_words, words_integer, words_text

_TICKET, _TELESCOPES, _FROZEN, _EXPOSURES, _HOLD, _SWITCH, _WANTED_FRAME = range(7)
_WAVEFORMS, _PATHS = 8, 9
_SWITCHES = [None, True, False]
_WAVEFORM_LABEL_WORDS = 4
_MAX_WAVEFORMS = 4
_REFUSAL_WORDS = 64
TAKEN, PATHS_REFUSED, TURNED_AWAY, LAPSED = range(4)


def request_words(request: Request, telescopes: int) -> Words:
    switch = _SWITCHES.index(request.closed)
    flags = [not request.mobility, request.exposures, request.holds > 0, switch]
    paths = (request.setpoint, request.curvature, request.offset)
    parts = [
        np.array([request.ticket, telescopes, *flags], np.uint32),
        integer_words(request.wanted_frame),
        np.array([len(request.waveforms)], np.uint32),
        _float_words([path or (0.0,) * telescopes for path in paths]),
    ]
    for samples, frames_per_sample, start_frame in request.waveforms:
        parts += [np.array([len(samples), frames_per_sample], np.uint32)]
        parts += [integer_words(start_frame), _float_words(samples)]
    if request.exposed or request.commands:
        parts.append(seal({"exposed": request.exposed, "commands": dict(request.commands)}))
    return np.concatenate(parts)


def read_request(words: Words, telescopes: int) -> Request:
    """Raises `InputError` if it is malformed. The values themselves are checked later."""
    if len(words) > _TELESCOPES and words[_TELESCOPES] != telescopes:
        raise InputError(
            f"wrong geometry: the request is for {words[_TELESCOPES]} telescopes, "
            f"and the loop has {telescopes}"
        )
    setpoint, curvature, offset = _rows(words[_PATHS:], 3, telescopes)
    if words[_SWITCH] >= len(_SWITCHES):
        raise InputError(f"a request's switch is {words[_SWITCH]}, and must be 0, 1 or 2")
    if words[_WAVEFORMS] > _MAX_WAVEFORMS:
        raise InputError(f"a request has over {_MAX_WAVEFORMS} waveforms")
    waveforms = []
    rest = words[_PATHS + 3 * telescopes :]
    for _ in range(words[_WAVEFORMS]):
        count = int(rest[0]) if len(rest) else 0
        samples = _rows(rest[_WAVEFORM_LABEL_WORDS:], max(count, 1), telescopes)
        waveforms.append(WaveformTable(samples, int(rest[1]), words_integer(rest[2:])))
        rest = rest[_WAVEFORM_LABEL_WORDS + len(samples) * telescopes :]
    return Request(
        int(words[_TICKET]),
        setpoint,
        curvature,
        offset,
        tuple(waveforms),
        mobility=not words[_FROZEN],
        exposures=int(words[_EXPOSURES]),
        holds=int(words[_HOLD]),
        closed=_SWITCHES[words[_SWITCH]],
        wanted_frame=words_integer(words[_WANTED_FRAME:]),
        **_sealed_part(rest),
    )


def _sealed_part(words: Words) -> dict[str, Any]:
    """Other words after the waveforms are passed over, as all were in the first release."""
    try:
        head, _ = unseal(words)
        commands = tuple((key, str(text)) for key, text in head.get("commands", {}).items())
        return {"exposed": tuple(map(int, head.get("exposed", ()))), "commands": commands}
    except (ValueError, TypeError, AttributeError, OverflowError):
        return {}


def ticket_of(words: Words) -> int:
    return int(words[_TICKET]) if len(words) else 0


def reply_words(reply: Reply, instrument: int, verdict: int | None = None) -> Words:
    verdict = verdict or (TAKEN if reply.refusal is None else PATHS_REFUSED)
    return np.concatenate(
        [
            np.array([instrument, reply.ticket, verdict], np.uint32),
            integer_words(reply.serial),
            text_words(reply.refusal or "", _REFUSAL_WORDS),
        ]
    )


def read_reply(words: Words, instrument: int) -> Reply | None:
    """None if it is for another instrument. Raises if this one is no longer a source."""
    if len(words) < 5 or words[0] != instrument:
        return None
    ticket, verdict, refusal = int(words[1]), words[2], words_text(words[5:])
    if verdict >= TURNED_AWAY:
        raise LinkError(refusal) if verdict == LAPSED else InputError(refusal)
    return Reply(ticket, words_integer(words[3:]), refusal if verdict else None)


def _float_words(rows: object) -> Words:
    return np.array(rows, "<f4").reshape(-1).view(np.uint32)


def _rows(words: Words, count: int, telescopes: int) -> tuple[tuple[float, ...], ...]:
    if len(words) < count * telescopes:
        raise InputError("a request is cut short")
    floats = words[: count * telescopes].view("<f4").reshape(count, telescopes)
    # By way of the shortest decimal, so that 0.1 arrives as 0.1 and a limit is not just missed.
    return tuple(tuple(map(float, row)) for row in floats.astype(str))
