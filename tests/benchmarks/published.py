import numpy as np

from tests.benchmarks.common import RUN_S, SEEDS, SETTLED_S, data, residual_nm, sky, table
from tests.control.test_paper import step_side_by_side
from tests.helpers.support import between, measured_taps, simulate


def span(values, digits=0):
    return f"{np.min(values):.{digits}f} to {np.max(values):.{digits}f}"


def main():
    estimates_um, commands_um, _ = step_side_by_side()
    rows = [
        ("Estimates, commands less the dense form's", f"{estimates_um:.0e}, {commands_um:.0e} µm")
    ]
    for name, combiner in (("built-in", {"scenario": "quiet"}), ("measured", sky("measured"))):
        snr = between(simulate(3, "gravity", flux_e_per_s=1e7, **combiner), 2).snr.mean(axis=0)
        rows.append(
            (f"S/N at 1e7 e⁻/s, {name} combiner", f"{snr.mean():.1f} (baselines {span(snr, 1)})")
        )
    for name in ("ut", "at"):
        runs = [
            between(simulate(RUN_S, "gravity", scenario=name, seed=s), SETTLED_S) for s in SEEDS
        ]
        measured = [1000 * np.sqrt(np.nanmean(run.residual_um**2, axis=0)) for run in runs]
        snr = np.mean([run.snr for run in runs])
        rows.append(
            (
                f"`{name}`, measured residual of each baseline",
                f"{span(measured)} nm at S/N {snr:.1f}",
            )
        )
    old = {"p2vm": data() / "gravity/p2vm_2016.fits"}
    old["actuator_response"] = measured_taps(data())["2024-12-14"]
    rows.append(
        (
            "2016 combiner, 2024 taps, true residual",
            f"{residual_nm('gravity', sky('measured') | old):.1f} nm",
        )
    )
    binary, point = (residual_nm("gravity", sky(name)) for name in ("binary", "ut"))
    rows.append(("`binary` over `ut` at equal S/N, true residual", f"{binary / point:.2f}"))
    table(["`gravity`", "Result"], rows)
