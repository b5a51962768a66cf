"""One problem at a time beside SciPy's `least_squares`, in float64; and the eager engine beside Theseus."""

import numpy as np

from . import models, peak, theseus_peer
from .harness import (
    describe_machine,
    fastest_of_ours,
    first_accurate,
    milliseconds,
    print_table,
    reference_costs,
    scipy_settings,
    side_by_side,
    with_scipy,
    with_torchnls,
)

PROBLEMS = {
    "2 parameters, 3 points": lambda: models.three_points(1),
    "A spot": lambda: models.spots(1),
    "Bounded bi-exponential": lambda: models.bi_exponential(1),
    "5 parameters, a million points": models.long_signal,
}


def main() -> None:
    print(describe_machine("scipy"), end="\n\n")
    flops = peak.peak_flops(np.float64)
    table = [
        [
            "One problem (ms)",
            "defaults",
            "tuned",
            "SciPy, defaults",
            "SciPy, tuned",
            "Ratio, defaults",
            "Ratio, tuned",
            "Of the peak",
        ]
    ]
    for name, make in PROBLEMS.items():
        workload = make().astype(np.float64)
        reference = reference_costs(workload)
        tuned = first_accurate(scipy_settings(), workload, reference)
        settings = [with_torchnls(), fastest_of_ours(workload, reference), with_scipy(1e-8, "trf"), tuned]
        times = list(side_by_side({str(k): s.prepare(workload) for k, s in enumerate(settings)}, rounds=3).values())
        share = peak.flops_of_an_iteration(workload) * int(workload.solver()().iterations + 1) / times[0] / flops
        ratios = (f"{min(times[2:]) / ours:.1f}×" for ours in times[:2])
        table.append([name, *map(milliseconds, times), *ratios, f"{share:.0%}"])
    print_table(table)

    spots = models.spots()
    reference, few = reference_costs(spots), spots.first(2048)
    if theseus := theseus_peer.tuned(few, reference):
        tuned = fastest_of_ours(spots, reference, engine="eager")
        solves = {"defaults": with_torchnls(engine="eager").prepare(spots), tuned.label: tuned.prepare(spots)}
        times = side_by_side(solves | {"Theseus": theseus.prepare(spots)}, rounds=2)
        for name in solves:
            print(f"Eager spots, {name}: {milliseconds(times[name])} ms, {times['Theseus'] / times[name]:.1f}× Theseus")
        print(f"Theseus: {milliseconds(times['Theseus'])} ms, {theseus.label}")


if __name__ == "__main__":
    main()
