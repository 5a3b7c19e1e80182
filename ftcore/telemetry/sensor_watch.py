"""What becomes of the vibration sensors: events, and their part of the status."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ftcore import events
from ftcore.base.sensors import LEARNING, USED, VERDICTS, Verdict
from ftcore.telemetry.block import Telemetry
from ftcore.telemetry.status import SensorChannel, SensorStatus

# A marginal channel may come and go with every fit, all night.
_RETELL_CHANNEL_S, _RETELL_SOURCE_S = 600.0, 10.0
_MAX_NAMED = 12
_WHY = {
    Verdict.USELESS: "no help in predicting the path",
    Verdict.DEAD: "the reading never changes",
    Verdict.STUCK: "the reading has stopped changing",
    Verdict.GLITCHING: "some readings are wild",
    Verdict.LATE: "the readings come too late to help",
    Verdict.LOST: "the readings have stopped coming",
    Verdict.IGNORED: "only the adaptive law uses sensors",
}


class SensorWatch:
    def __init__(
        self,
        telescopes: Sequence[int],
        names: Sequence[str],
        sources: Sequence[str],
        why_silent: Callable[[int], str],
    ) -> None:
        self._telescopes, self._names = telescopes, names
        self._sources, self._why_silent = sources, why_silent
        self._told = np.full(len(names), LEARNING)
        self._quiet_until_s = np.zeros((len(names), len(VERDICTS)))
        self._told_silent = [False] * len(sources)
        self._source_quiet_until_s = [0.0] * len(sources)
        self._status: tuple[object, SensorStatus] | None = None

    def watch(self, block: Telemetry) -> Iterator[events.Event]:
        """Give it about half a second at a time, so that channels that fail together are one."""
        frame, time_s = int(block["frame"][-1]), block["time_ns"][-1] / 1e9
        yield from self._silences(block["sensor_source_silent"][-1], frame, time_s)
        verdicts = block["sensor_verdict"]
        for index in sorted(np.unique(verdicts), key=lambda index: index == USED):
            had_it = verdicts[-1] == USED if index == USED else (verdicts == index).any(axis=0)
            news = had_it & (self._told != index) & (self._quiet_until_s[:, index] <= time_s)
            if index == LEARNING or not news.any():
                continue
            self._told[news] = index
            channels, verdict = tuple((np.flatnonzero(news) + 1).tolist()), VERDICTS[index]
            named = self._named(channels)
            if index == USED:
                message = f"using {named}, which makes {had_it.sum()} of {len(news)} in use"
                yield events.SensorsTakenUp(frame, message, channels)
            else:  # Only this is rationed, so that each warning is followed by its end.
                self._quiet_until_s[news, index] = time_s + _RETELL_CHANNEL_S
                message = f"left out {named} as {verdict}: {_WHY[verdict]}"
                yield events.SensorsLeftOut(frame, message, channels, str(verdict))

    def status(self, row: Any) -> SensorStatus:
        ratio = float(row["sensor_ratio"]) if row["sensors_in_use"] else None
        verdicts, silent = row["sensor_verdict"].tolist(), row["sensor_source_silent"].tolist()
        if self._status is None or self._status[0] != (ratio, verdicts, silent):
            facts = (self._names, self._telescopes, [str(VERDICTS[one]) for one in verdicts])
            channels = tuple(map(SensorChannel, *facts))
            status = SensorStatus(ratio, channels, tuple(itertools.compress(self._sources, silent)))
            self._status = (ratio, verdicts, silent), status
        return self._status[1]

    def _silences(self, silent: Any, frame: int, time_s: float) -> Iterator[events.Event]:
        for index, name in enumerate(self._sources):
            if self._told_silent[index] and not silent[index]:
                self._told_silent[index] = False
                yield events.SensorSourceResumed(frame, f"sensor source {name!r} is back", name)
            elif silent[index] and not self._told_silent[index]:
                if time_s < self._source_quiet_until_s[index]:
                    continue
                self._told_silent[index] = True
                self._source_quiet_until_s[index] = time_s + _RETELL_SOURCE_S
                message = f"sensor source {name!r} is silent, and the loop goes on without it: "
                yield events.SensorSourceSilent(frame, message + self._why_silent(index), name)

    def _named(self, channels: tuple[int, ...]) -> str:
        if len(channels) <= _MAX_NAMED:
            return ", ".join(self._names[number - 1] for number in channels)
        runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
        spans = (f"{run[0]}–{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
        return f"sensor channels {', '.join(spans)}"
