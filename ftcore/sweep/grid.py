"""The runs of a sweep, each checked and given a name that follows from its settings."""

import contextlib
import hashlib
import itertools
import json
import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ftcore.base.errors import InputError
from ftcore.base.secrecy import is_secret, up_to_a_secret
from ftcore.local.assembly import assemble
from ftcore.local.remarks import is_used
from ftcore.runtime.plugins.registry import Registry
from ftcore.settings import Settings

MAX_RUNS = 10_000
_SET_BY_THE_SWEEP = ("backend", "actuators", "delay_lines", "sim.lockstep")
_PIECE = re.compile(r"""  "(?:\\.|[^"\\])*"  |  '[^']*'  |  .  """, re.VERBOSE | re.DOTALL)


@dataclass(frozen=True)
class Run:
    key: str
    """A digest of its settings, its seed and its duration."""
    point: dict[str, str]
    seed: int
    duration_s: float
    settings: dict[str, Any]
    """All but the seed, as plain values."""

    def __str__(self) -> str:
        return ", ".join([*_assignments(self.point), f"seed {self.seed}"])


class Grid:
    """`settings_at` takes a point as NAME=VALUE texts. Seeds count up from its `sim.seed`."""

    def __init__(
        self,
        axes: Sequence[str],
        seeds: int,
        duration_s: float,
        settings_at: Callable[[list[str]], Settings],
    ) -> None:
        self.axes = dict(map(_axis, axes))
        if len(self.axes) < len(axes):
            raise InputError("--vary names one setting twice; give all its values at once")
        if seeds < 1:
            raise InputError(f"--seeds must be at least 1, not {seeds}")
        if (count := seeds * math.prod(map(len, self.axes.values()))) > MAX_RUNS:
            raise InputError(f"the grid has {count:,} runs, over the limit of {MAX_RUNS:,}")
        self.runs: dict[str, Run] = {}
        registry, laws = Registry(), set[str]()
        for values in itertools.product(*self.axes.values()):
            point = dict(zip(self.axes, values, strict=True))
            with _naming(point):
                settings = settings_at(_assignments(point))
                chosen, portable = _chosen(registry, settings), _portable(registry, settings)
            laws.add(settings.control.law)
            first_seed = portable["sim"]["seed"]
            for seed in range(first_seed, first_seed + seeds):
                text = json.dumps([chosen, seed, float(duration_s)], sort_keys=True)
                # The letter keeps a spreadsheet from taking it for a number.
                key = f"r{hashlib.sha256(text.encode()).hexdigest()[:12]}"
                run = Run(key, point, seed, duration_s, portable)
                if self.runs.setdefault(key, run) is not run:
                    raise InputError(f"two runs are the same: ({self.runs[key]}) and ({run})")
        for name in self.axes:
            if not any(is_used(name, law) for law in laws):
                raise InputError(f"{name} has no effect on the {min(laws)} law; set control.law")


def check_runs(runs: Sequence[Run]) -> None:
    """Put each point's tracker together, which reads its files. It also compiles, just once."""
    for run in {tuple(run.point.values()): run for run in runs}.values():
        with _naming(run.point):
            assemble(Settings.load(**run.settings), Registry(), lambda: False)


def split_values(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    values, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "," and depth == 0:
            values.append("")
        else:
            values[-1] += piece
    return [value.strip() for value in values]


def _axis(text: str) -> tuple[str, list[str]]:
    name, _, listed = text.partition("=")
    name, values = name.strip().lower(), split_values(listed)
    if not name or not all(values):
        raise InputError(f"--vary takes NAME=VALUE,VALUE,..., not {up_to_a_secret(text)!r:.80}")
    if is_secret(name):
        raise InputError(f"{name} cannot be varied: it is a secret, and the results would show it")
    if name in _SET_BY_THE_SWEEP:
        raise InputError(f"{name} cannot be varied: a sweep runs the simulator in lockstep")
    return name, values


def _assignments(point: dict[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in point.items()]


@contextlib.contextmanager
def _naming(point: dict[str, str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at {', '.join(_assignments(point))}: {error}") from None


def _chosen(registry: Registry, settings: Settings) -> dict[str, Any]:
    """What bears on the result. Defaults are left out, so that a new setting renames no run."""
    sections = {"control": settings.control, "hooks": settings.hooks, **registry.sections(settings)}
    chosen: dict[str, Any] = {"calibration": settings.calibration and str(settings.calibration)}
    for name in ("control", "hooks", "sim", *settings.plugins):
        section = sections[name]
        chosen[name] = section and section.model_dump(mode="json", exclude_defaults=True)
    chosen["sim"].pop("seed", None)
    return chosen


def _portable(registry: Registry, settings: Settings) -> dict[str, Any]:
    """The settings in force with absolute paths, since a cluster's workers start elsewhere."""
    values = registry.in_force(settings)
    del values["server"]  # A sweep serves nothing, and the token is not for sending around.
    sections = {"record": settings.record, **registry.sections(settings)}
    tables = [(settings, values), *((one, values[name]) for name, one in sections.items() if one)]
    for model, table in tables:
        for name, value in model:
            if isinstance(value, Path):
                table[name] = os.path.abspath(os.path.expanduser(value))
    return values
