from scipy.stats import gmean

from tests.benchmarks.bound import bound_nm
from tests.benchmarks.common import best_integrator, in_parallel, residual_nm, sky, table

SKIES = ("ut", "at", "measured", "M1 to M7")
CELLS = [(name, snr) for name in SKIES for snr in (45, 8, 3)] + [("at", 2)]


def cell(name, snr):
    sim = sky(name) | {"snr": snr}
    bound = "" if "disturbance" in sim else f"{bound_nm(sim):.1f}"
    return *best_integrator(sim), residual_nm("gravity", sim), residual_nm("adaptive", sim), bound


def main():
    results = in_parallel(cell, CELLS)
    rows = [
        (name, snr, f"{i:.1f} ({gain})", f"{g:.1f}", f"{a:.1f}", f"{a / g:.2f}", bound)
        for (name, snr), (i, gain, g, a, bound) in zip(CELLS, results, strict=True)
    ]
    header = ["Sky", "S/N", "integrator (gain)", "gravity", "adaptive", "adaptive/gravity", "bound"]
    table(header, rows)
    print(f"Geometric mean of adaptive/gravity: {gmean([a / g for _, _, g, a, _ in results]):.3f}")
