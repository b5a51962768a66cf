"""Batches of many kinds of model beside JAXopt, Optimistix, Theseus and SciPy, all to the same cost."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from . import jax_peers, models, peak, theseus_peer
from .harness import (
    Workload,
    describe_machine,
    fastest_of_ours,
    first_accurate,
    milliseconds,
    parser_with_device,
    print_table,
    reference_costs,
    scipy_settings,
    seconds,
    side_by_side,
    with_torchnls,
)

# These two are timed on a part of the batch, since their rates do not grow beyond it.
THESEUS_SAMPLE, SCIPY_SAMPLE = 1024, 100
THESEUS_ELEMENTS = 2**23  # its reverse mode takes the square of a problem's data


class Result(NamedTuple):
    times: dict[str, float]  # for the whole batch
    settings: dict[str, str]
    share_of_peak: float

    def ratio(self, ours: str) -> float:
        return (
            min(time for name, time in self.times.items() if name not in ("defaults", "tuned", "eager"))
            / self.times[ours]
        )


def measure(workload: Workload, flops: float) -> Result:
    reference = reference_costs(workload)
    whole = {"defaults": with_torchnls(engine="fused"), "tuned": fastest_of_ours(workload, reference)}
    whole |= {"eager": with_torchnls(engine="eager")} if workload.device == "cuda" else {}
    whole |= {peer: jax_peers.tuned(peer, workload, reference) for peer in jax_peers.PEERS}
    times = side_by_side({name: setting.prepare(workload) for name, setting in whole.items() if setting})
    few = workload.first(min(THESEUS_SAMPLE, THESEUS_ELEMENTS // workload.data[0][0].size ** 2))
    fewer = workload.first(SCIPY_SAMPLE)
    sampled = {
        "Theseus": (theseus_peer.tuned(few, reference), few),
        "SciPy": (first_accurate(scipy_settings(), fewer, reference), fewer),
    }
    for name, (setting, part) in sampled.items():
        whole[name] = setting
        times |= {name: seconds(setting.prepare(part), 0.3) * len(workload) / len(part)} if setting else {}
    evaluations = int((workload.solver()().iterations + 1).sum())
    share = peak.flops_of_an_iteration(workload.on("cpu")) * evaluations / times["defaults"] / flops
    return Result(times, {name: setting.label for name, setting in whole.items() if setting}, share)


def draw(results: dict[str, Result], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (speed, share) = plt.subplots(1, 2, sharey=True, figsize=(9, 4.2), layout="constrained")
    rows = np.arange(len(results))
    for offset, ours, colour in ((-0.2, "tuned", "#1f5fa8"), (0.2, "defaults", "#9dc0e6")):
        bars = speed.barh(rows + offset, [one.ratio(ours) for one in results.values()], 0.4, color=colour, label=ours)
        speed.bar_label(bars, fmt="%.1f×", padding=2, fontsize=8)
    speed.set(yticks=rows, yticklabels=list(results), xlabel="Speed relative to the fastest peer")
    speed.legend(frameon=False)
    speed.invert_yaxis()
    bars = share.barh(rows, [100 * one.share_of_peak for one in results.values()], 0.6, color="#9dc0e6")
    share.bar_label(bars, fmt="%.0f%%", padding=2, fontsize=8)
    share.set(xlabel="Share of the peak FMA rate, with defaults (%)", xlim=(0, 100))
    for axes in (speed, share):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = parser_with_device(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="words from the names of the models")
    parser.add_argument("--plot", type=Path, help="where to save the plot")
    arguments = parser.parse_args()
    print(describe_machine("jax", "jaxopt", "optimistix", "scipy"))
    peaks = {dtype: peak.peak_flops(dtype) for dtype in (np.float32, np.float64)}
    print("JAX runs on:", jax.default_backend())
    print(
        "The CPU's peak:", ", ".join(f"{flops / 1e9:.0f} GFLOP/s in {dtype.__name__}" for dtype, flops in peaks.items())
    )

    results, solvers = (
        {},
        ["defaults", "tuned", *["eager"] * (arguments.device == "cuda"), *jax_peers.PEERS, "Theseus", "SciPy"],
    )
    for name, make in models.BATCHES.items():
        for dtype in list(peaks)[: 1 if name == "Spots" else 2] if any(word in name for word in arguments.only) else ():
            label = f"{name}, {dtype.__name__}"
            results[label] = measure(
                make().astype(dtype).on(arguments.device), peaks[dtype] if arguments.device == "cpu" else np.nan
            )
            print(label)
            for solver, setting in results[label].settings.items():
                print(f"  {solver}: {milliseconds(results[label].times[solver])} ms with {setting}", flush=True)
    table = [["Workload (ms)", *solvers, "Ratio, defaults", "Ratio, tuned", "Of the peak"]]
    for label, result in results.items():
        ratios = (f"{result.ratio(ours):.1f}×" for ours in solvers[:2])
        table.append(
            [label, *(milliseconds(result.times.get(name)) for name in solvers), *ratios, f"{result.share_of_peak:.0%}"]
        )
    print()
    print_table(table)
    if arguments.plot:
        draw(results, arguments.plot)


if __name__ == "__main__":
    main()
