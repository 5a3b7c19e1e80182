"""The GRA4MAT-style plugin, on the `ut` sky."""

import numpy as np

from tests.benchmarks.common import SEEDS, in_parallel, table
from tests.helpers.scenes.gra4mat_scenes import chopping, contrast_kept


def contrast(name, control):
    return name, f"{min(contrast_kept(29, control, seed) for seed in SEEDS):.1%}"


def chop(law):
    seen, returns_ms = zip(*(chopping(61, seed, law) for seed in SEEDS), strict=True)
    searched = "yes" if "searching" in set.union(*seen) else "no"
    return (
        law,
        searched,
        np.size(returns_ms),
        f"{np.median(returns_ms):.0f}",
        f"{np.max(returns_ms):.0f}",
    )


def main():
    cases = [
        ("adaptive", {}),
        ("gravity", {"law": "gravity"}),
        ("adaptive, white light off", {"white_light": False}),
    ]
    table(["Law", "contrast kept"], in_parallel(contrast, cases))
    table(
        ["Law", "searched", "returns", "median (ms)", "longest (ms)"],
        in_parallel(chop, [("adaptive",), ("gravity",)]),
    )
