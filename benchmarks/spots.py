"""Gaussian spots beside JAXopt, Optimistix and SciPy, all to the same cost."""

import argparse
import subprocess
import sys

from . import jax_peers, spot_model
from .harness import (
    Workload,
    describe_machine,
    first_accurate,
    print_table,
    reference_costs,
    seconds,
    share_reached,
    side_by_side,
    with_scipy,
    with_torchnls,
)

HEADLINE = 20_000
SCIPY_SAMPLE = 1_000  # its loop's rate does not depend on the batch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 100, HEADLINE, 1_000_000])
    batches = sorted({*parser.parse_args().batches, HEADLINE})
    print(describe_machine("jax", "jaxopt", "optimistix", "scipy"), flush=True)
    subprocess.run([sys.executable, "-m", "benchmarks.cold_start"], check=True)

    start, images = spot_model.simulate(batches[-1])
    spots = Workload(spot_model.model, start, (images,), spot_model.jacobian)
    reference = reference_costs(spots)
    peers = {peer: jax_peers.tuned(peer, spots.first(HEADLINE), reference) for peer in jax_peers.PEERS}
    tolerances = (with_scipy(10.0**-digits) for digits in range(2, 9))
    peers["SciPy loop"] = first_accurate(tolerances, spots.first(SCIPY_SAMPLE), reference)
    # Like the peers, torchnls may also stop as soon as it has the reference cost.
    loose = (with_torchnls(engine="fused", ftol=10.0**-digits) for digits in range(1, 7))
    ours = {
        "torchnls, fused": with_torchnls(engine="fused"),
        "torchnls, fused, tuned": first_accurate(loose, spots.first(HEADLINE), reference),
    }
    solvers = ours | {"torchnls, eager": with_torchnls(engine="eager")} | peers

    table = [["Fits/s", *(f"batch {count:,}" for count in batches), "at the cost", "setting"]]
    headline = {}
    for name, setting in solvers.items():
        if setting is None:
            print(f"{name} did not reach the reference cost.")
            continue
        cells, reached = [], 0.0
        for count in batches:
            workload = spots.first(min(count, SCIPY_SAMPLE) if name == "SciPy loop" else count)
            solve = setting.prepare(workload)
            reached = share_reached(workload.costs(solve()), reference)
            rate = len(workload) / seconds(solve)
            cells.append(f"{float(f'{rate:.3g}'):,.0f}")
            if count == HEADLINE:
                headline[name] = rate
        table.append([name, *cells, f"{reached:.2%}", setting.label])
    print()
    print_table(table)
    best = max((name for name in peers if name in headline), key=headline.__getitem__)
    finalists = {name: solvers[name] for name in (*ours, best)}
    times = side_by_side({name: s.prepare(spots.first(HEADLINE)) for name, s in finalists.items() if s})
    for name in ours:
        print(f"{name}, at {HEADLINE:,} problems: {times[best] / times[name]:.1f}× {best} (target: 10×)")


if __name__ == "__main__":
    main()
