"""Correct digits on NIST's 27 nonlinear regression problems, from both starts, beside SciPy."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import scipy.optimize
import torch
from torch import Tensor

import torchnls

from .harness import describe_machine, print_table
from .nist_problems import MODELS, NistProblem, digits, read

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def with_torchnls(problem: NistProblem, tight: bool, **options: Any) -> Tensor:
    options |= TIGHT | {"max_iter": 10_000} if tight else {}
    return torchnls.least_squares(problem.residual, problem.starts, in_dims=0, **options).x


def with_scipy(problem: NistProblem, tight: bool, method: str) -> Tensor:
    functions = [
        lambda b, fn=fn: fn(torch.from_numpy(b)).numpy()
        for fn in (problem.residual, torch.func.jacrev(problem.residual))
    ]
    options = TIGHT | {"max_nfev": 10_000} if tight else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = [
            scipy.optimize.least_squares(functions[0], start.numpy(), functions[1], method=method, **options)
            for start in problem.starts
        ]
    return torch.stack([torch.from_numpy(result.x) for result in results])


SOLVERS = {
    "fused": (with_torchnls, {"engine": "fused"}),
    "eager": (with_torchnls, {"engine": "eager"}),
    "fused, dogleg": (with_torchnls, {"engine": "fused", "method": "dogleg"}),
    "SciPy, trf": (with_scipy, {"method": "trf"}),
    "SciPy, lm": (with_scipy, {"method": "lm"}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .dat files of NIST's Statistical Reference Datasets")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    arguments = parser.parse_args()
    problems = [read(arguments.folder, name) for name in MODELS]
    print(describe_machine("scipy"), end="\n\n")

    table = [["Solver", "Defaults: at 4 digits", "mean digits", "Tight: at 4 digits", "mean digits", "Missed"]]
    for name in arguments.solvers:
        solve, options = SOLVERS[name]
        row, missed = [name], []
        for tight in (False, True):
            found = torch.stack([digits(solve(problem, tight, **options), problem.certified) for problem in problems])
            row += [f"{int((found >= 4).sum())} of {found.numel()}", f"{found.mean():.2f}"]
            missed.append(", ".join(f"{problems[k].name}/{start + 1}" for k, start in (found < 4).nonzero().tolist()))
        table.append([*row, "; tight: ".join(names or "none" for names in missed)])
    print_table(table)


if __name__ == "__main__":
    main()
