"""Pose graphs and bundle adjustment beside GTSAM's Levenberg–Marquardt; and growth on generated graphs."""

import argparse
import contextlib
import itertools
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch

from torchnls import SE2, Graph, io
from torchnls.graph import direct, structure

from .harness import describe_machine, print_table, seconds

TOLERANCE = 1e-5
# GTSAM 4.3's final costs; for MIT from a chordal start.
COSTS = {
    "g2o/tinyGrid3D.g2o": 9.31390943,
    "g2o/smallGrid3D.g2o": 517.925332,
    "g2o/MIT.g2o": 20.6034735,
    "g2o/CSAIL.g2o": 20.2754417,
    "g2o/intel.g2o": 22.5021165,
    "g2o/sphere2500.g2o": 675.700963,
    "g2o/city10000.g2o": 255.993725,
    "bal/problem-21-11315-pre.txt": 30378.6358,
    "bal/problem-49-7776-pre.txt": 13344.24,
}
GTSAM_COSTS = COSTS | {"bal/problem-49-7776-pre.txt": 13308.44}  # it drops the points behind a camera


def from_scratch(graph: Graph, cholmod: bool, **options: Any) -> Any:
    structure._structures.clear()
    with mock.patch.object(direct, "has_cholmod", lambda: cholmod):
        return graph.solve(**options)


def ours(graph: Graph, cost: float) -> tuple[float, list[float]]:
    """The error with default options; and the times with those, then with and without CHOLMOD to the tolerance."""
    costs: list[float] = []
    error = float(graph.solve(callback=lambda iterate: costs.append(float(iterate.cost))).cost) / cost - 1
    needed = next(k for k, found in enumerate(costs, 1) if found <= cost * (1 + TOLERANCE))
    runs = [(True, None), (True, needed), (False, needed)]
    return error, [seconds(partial(from_scratch, graph, cholmod, max_iter=most), 0.3) for cholmod, most in runs]


def gtsam_solves(path: Path, graph: Graph, cost: float) -> Iterator[Callable[[], float]]:
    """One for each setting. Each stops as soon as it is within the tolerance."""
    import gtsam

    if isinstance(graph, io.PoseGraph):
        spatial = graph.poses.x0.shape[1] == 7
        with tempfile.TemporaryDirectory() as folder:
            io.write_g2o(copy := f"{folder}/start.g2o", graph)
            factors, start = gtsam.readG2o(copy, spatial)
        anchor = (gtsam.PriorFactorPose3, start.atPose3) if spatial else (gtsam.PriorFactorPose2, start.atPose2)
        factors.add(anchor[0](0, anchor[1](0), gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 1e-4)))
    else:
        data = gtsam.SfmData.FromBalFile(str(path))
        factors = data.generalSfmFactors(gtsam.noiseModel.Unit.Create(2))
        start = gtsam.initialCamerasAndPointsEstimate(data)
    defaults = gtsam.LevenbergMarquardtParams, gtsam.LevenbergMarquardtParams.CeresDefaults
    for make, solver in itertools.product(defaults, ("MULTIFRONTAL_CHOLESKY", "MULTIFRONTAL_SOLVER")):
        settings = make()
        settings.setLinearSolverType(solver)
        settings.setErrorTol(cost * (1 + TOLERANCE))
        settings.setRelativeErrorTol(1e-9)
        settings.setMaxIterations(60)
        yield lambda settings=settings: factors.error(
            gtsam.LevenbergMarquardtOptimizer(factors, start, settings).optimize()
        )


def theirs(path: Path, graph: Graph, cost: float) -> float:
    times = []
    for solve in gtsam_solves(path, graph, cost):
        began = time.perf_counter()
        with contextlib.suppress(RuntimeError):  # not every linear solver takes every graph
            if solve() <= cost * (1 + TOLERANCE):
                times.append((time.perf_counter() - began, solve))
    once, best = min(times, key=lambda pair: pair[0], default=(math.nan, None))
    return min(once, seconds(best, 0.3)) if once < 1 else once


def compare(folder: Path, names: list[str]) -> None:
    table = [["Data", "Cost, off by", "Defaults", "GTSAM", "With CHOLMOD", "Ratio", "Without", "Ratio"]]
    for name in names:
        path = folder / name
        init = "chordal" if path.stem == "MIT" else "file"
        graph = io.read_g2o(path, init=init) if path.suffix == ".g2o" else io.read_bal(path)
        error, (default, *times) = ours(graph, COSTS[name])
        peer = theirs(path, graph, GTSAM_COSTS[name])
        cells = [cell for own in times for cell in (f"{1e3 * own:.0f} ms", f"{own / peer:.2f}")]
        table.append([path.stem, f"{error:.0e}", f"{1e3 * default:.0f} ms", f"{1e3 * peer:.1f} ms", *cells])
    print_table(table)


def lawn(count: int) -> io.PoseGraph:
    """A robot mows a square, and sees the row before from every fourth pose."""
    generator, side = torch.Generator().manual_seed(0), math.isqrt(count)
    row, step = torch.arange(count) // side, torch.arange(count) % side
    truth = torch.stack([torch.where(row % 2 == 0, step, side - 1 - step), row, (row % 2) * 3.0], 1).double()
    closing = torch.arange(side, count, 4)
    i = torch.cat([torch.arange(count - 1), closing - 2 * step[closing] - 1])
    j = torch.cat([torch.arange(1, count), closing])

    def noisy(poses: torch.Tensor, size: float) -> torch.Tensor:
        return SE2.retract(poses, size * torch.randn(poses.shape, generator=generator, dtype=poses.dtype))

    measured = noisy(SE2.compose(SE2.inverse(truth[i]), truth[j]), 0.01)
    return io.PoseGraph(noisy(truth, 0.1), torch.stack([i, j], 1), measured, torch.eye(3).double(), fixed=[0])


def one_size(count: int) -> None:
    """In a process of its own, for the peak memory."""
    from cvxopt import cholmod

    lawn(100).solve()
    graph, before = lawn(count), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.perf_counter()
    iterations = int(graph.solve().raise_for_status().iterations)
    spent, memory = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    library = next(reversed(structure._structures.values())).direct._held[1]
    factoring = seconds(lambda: cholmod.numeric(library._matrix, library._factor), 0)
    print(len(cholmod.getfactor(library._factor)), factoring, spent / iterations, 1024 * memory)


def growth() -> None:
    table = [
        ["Poses", "Entries of the factor", "One factorisation", "Solve, per iteration", "Peak memory", "Per entry"]
    ]
    for count in (10_000, 30_000, 100_000):
        command = [sys.executable, "-m", "benchmarks.graphs", "--poses", str(count)]
        entries, factoring, spent, memory = map(float, subprocess.check_output(command).split())
        times = (f"{1e3 * value:.0f} ms" for value in (factoring, spent))
        table.append(
            [f"{count:,}", f"{entries:,.0f}", *times, f"{memory / 1e6:.0f} MB", f"{memory / entries:.0f} bytes"]
        )
    print_table(table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds g2o/ and bal/; without it, measure the growth")
    parser.add_argument("--only", default="", help="a part of the files' names")
    parser.add_argument("--poses", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.poses:
        one_size(arguments.poses)
    elif arguments.folder:
        print(describe_machine("gtsam", "cvxopt", "qdldl"), end="\n\n")
        compare(arguments.folder, [name for name in COSTS if arguments.only in name])
    else:
        growth()


if __name__ == "__main__":
    main()
