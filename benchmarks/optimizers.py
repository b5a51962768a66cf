"""The optimizers beside torch's LBFGS: overhead, the Moré–Garbow–Hillstrom problems, and a physics-informed network."""

import argparse
import contextlib
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from examples import pinn
from torchnls import optim

from .harness import describe_machine, print_table
from .mgh import value_and_gradient
from .mgh_problems import PROBLEMS, MghProblem

# With its default tolerances torch's LBFGS would stop early.
TIRELESS: dict[str, Any] = {"line_search_fn": "strong_wolfe", "tolerance_grad": 0, "tolerance_change": 0}
LBFGS = {"torchnls": optim.LBFGS, "torch": torch.optim.LBFGS}


def fit_network(
    kind: Any, width: int, points: int, dtype: torch.dtype, iterations: int, seed: int
) -> tuple[float, float]:
    """The time outside the closure for each evaluation, and the final loss."""
    torch.manual_seed(seed)
    net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)).to(
        dtype
    )
    x = torch.linspace(-1, 1, points, dtype=dtype)[:, None]
    y = torch.sin(8 * x)
    optimizer = kind(net.parameters(), max_iter=iterations, max_eval=10 * iterations, history_size=100, **TIRELESS)
    inside = []

    def closure() -> Tensor:
        began = time.perf_counter()
        optimizer.zero_grad()
        loss = (net(x) - y).square().mean()
        loss.backward()
        inside.append(time.perf_counter() - began)
        return loss

    began = time.perf_counter()
    optimizer.step(closure)
    return (time.perf_counter() - began - sum(inside)) / len(inside), closure().item()


def overhead() -> None:
    table = [["Network", "Outside the closure: torchnls", "torch", "Ratio", "Loss: torchnls", "torch"]]
    cases = {
        "1-32-32-1, float64, 1,000 iterations, median of 7 seeds": ((32, 256, torch.float64, 1000), 7),
        "1-1000-1000-1, float32, 150 iterations": ((1000, 32, torch.float32, 150), 1),
    }
    for name, (sizes, seeds) in cases.items():
        runs = [[fit_network(kind, *sizes, seed) for kind in LBFGS.values()] for seed in range(seeds)]
        times, losses = ([statistics.median(run[who][what] for run in runs) for who in range(2)] for what in range(2))
        table.append(
            [name, *(f"{1e3 * t:.2f} ms" for t in times), f"{times[0] / times[1]:.2f}", *(f"{v:.1e}" for v in losses)]
        )
    print_table(table)


def minimise(kind: Any, problem: MghProblem, budget: int) -> Tensor:
    x = problem.start.requires_grad_()
    optimizer = kind([x], max_iter=budget, max_eval=budget, **TIRELESS)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = problem.cost(x)
        loss.backward()
        return loss

    with contextlib.suppress(ArithmeticError, IndexError):  # torch's search can fail so
        optimizer.step(closure)
    return x.detach()


def by_scipy(problem: MghProblem, budget: int) -> Tensor:
    options = {"maxfun": budget, "maxiter": budget, "maxcor": 100, "ftol": 0, "gtol": 0}
    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(
            value_and_gradient(problem), problem.first, jac=True, method="L-BFGS-B", options=options
        )
    return torch.from_numpy(result.x)


def mgh() -> None:
    solvers: dict[str, Callable[[MghProblem, int], Tensor]] = {
        f"{name} LBFGS": partial(minimise, kind) for name, kind in LBFGS.items()
    }
    solvers["SciPy L-BFGS-B"] = by_scipy
    budgets = (100, 300, 1000)
    table = [[f"Solved, of {len(PROBLEMS)}", *(f"{budget} evaluations" for budget in budgets)]]
    for name, solve in solvers.items():
        table.append(
            [name, *(str(sum(p.is_solved(solve(p, budget)) for p in PROBLEMS.values())) for budget in budgets)]
        )
    print_table(table)


def physics() -> None:
    target, seconds = 1e-5, 10
    makers = {f"torchnls {name}": make for name, make in pinn.OPTIMIZERS.items()}
    makers["torch LBFGS"] = partial(torch.optim.LBFGS, max_iter=50, **TIRELESS)
    makers["torch Adam"] = partial(torch.optim.Adam, lr=3e-3)
    table = [["Optimizer", f"Time to a relative error of {target:g}"]]
    for name, make in makers.items():
        error, spent = pinn.train(make, target, seconds)
        table.append([name, f"{spent:.1f} s" if error <= target else f"not in {seconds} s: {error:.1e}"])
    print_table(table)


def main() -> None:
    parts = {part.__name__: part for part in (overhead, mgh, physics)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    print(describe_machine("scipy"), end="\n\n")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
