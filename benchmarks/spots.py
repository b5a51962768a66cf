"""Gaussian spots at several batch sizes, beside JAXopt, Optimistix and SciPy, all to the same cost."""

import subprocess
import sys

from . import jax_peers, models
from .harness import (
    describe_machine,
    fastest_of_ours,
    first_accurate,
    parser_with_device,
    print_table,
    reference_costs,
    scipy_settings,
    seconds,
    with_torchnls,
)

HEADLINE = 20_000
SCIPY_SAMPLE = 1_000  # its loop's rate does not depend on the batch


def main() -> None:
    parser = parser_with_device(__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 100, HEADLINE, 1_000_000])
    arguments = parser.parse_args()
    batches = sorted({*arguments.batches, HEADLINE})
    print(describe_machine("jax", "jaxopt", "optimistix", "scipy"), flush=True)
    subprocess.run([sys.executable, "-m", "benchmarks.cold_start"], check=True)

    spots = models.spots(batches[-1]).on(arguments.device)
    reference = reference_costs(spots)
    peers = {peer: jax_peers.tuned(peer, spots.first(HEADLINE), reference) for peer in jax_peers.PEERS}
    peers["SciPy loop"] = first_accurate(scipy_settings(), spots.first(SCIPY_SAMPLE), reference)
    ours = {
        "torchnls, fused": with_torchnls(engine="fused"),
        "torchnls, fused, tuned": fastest_of_ours(spots.first(HEADLINE), reference),
    }
    solvers = ours | {"torchnls, eager": with_torchnls(engine="eager")} | peers

    table = [["Fits/s", *(f"batch {count:,}" for count in batches), "at the cost", "setting"]]
    for name, setting in solvers.items():
        if setting is None:
            print(f"{name} did not reach the reference cost.")
            continue
        cells, reached = [], 0.0
        for count in batches:
            workload = spots.first(min(count, SCIPY_SAMPLE) if name == "SciPy loop" else count)
            solve = setting.prepare(workload)
            reached = workload.share_reached(solve(), reference)
            rate = len(workload) / seconds(solve)
            cells.append(f"{float(f'{rate:.3g}'):,.0f}")
        table.append([name, *cells, f"{reached:.2%}", setting.label])
    print()
    print_table(table)


if __name__ == "__main__":
    main()
