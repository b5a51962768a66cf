"""The share of a warm call that goes into checking derivatives against plain autograd.

python -m benchmarks.checks
"""

from __future__ import annotations

import contextlib
import functools
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

import torchnls
from torchnls.derivatives import checked, passes, reference
from torchnls.eager import evaluator

CHECKS = [
    (reference.Reference, "check"),
    (evaluator.Evaluator, "examine"),
    (passes, "verify"),
    (checked.GraphJacobian, "_verify"),
]


def decay(p: torch.Tensor, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return p[0] * torch.exp(-p[1] * t) + p[2] - y


def squares(p: torch.Tensor, t: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return decay(p, t, y).square().sum()


def fit(
    count: int, points: int = 32, backward: bool = False, scalar: bool = False, **options: Any
) -> Callable[[], Any]:
    t, truth = torch.linspace(0, 3, points, dtype=torch.float64), 1 + torch.rand(3, count, 1, dtype=torch.float64)
    y = decay(truth, t, 0.05 * torch.randn(count, points)).requires_grad_(backward)
    solve = functools.partial(*((torchnls.minimize, squares) if scalar else (torchnls.least_squares, decay)))

    def call() -> None:
        x = solve(t.new_ones(3), t, y, in_dims=(None, None, 0), **{"engine": "eager"} | options).x
        if backward:
            x.sum().backward()

    return call


def training() -> Callable[[], Any]:
    network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    optimizer = torchnls.optim.LevenbergMarquardt(network.parameters(), max_iter=5)

    def call() -> None:
        t = 2 * torch.rand(64, 1) - 1
        optimizer.step(lambda: network(t) - (3 * t).sin())

    return call


def share_of_checks(call: Callable[[], Any], repeats: int = 15) -> tuple[float, float]:
    """The medians of the call's seconds, and of that share."""
    spent: list[float] = []

    def timed(fn: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **options: Any) -> Any:
            start = time.perf_counter()
            try:
                return fn(*args, **options)
            finally:
                spent.append(time.perf_counter() - start)

        return run

    call()
    totals, shares = [], []
    with contextlib.ExitStack() as stack:
        for owner, name in CHECKS:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        for _ in range(repeats):
            timed(call)()
            totals.append(spent.pop())
            shares.append(sum(spent) / totals[-1])
            spent.clear()
    return statistics.median(totals), statistics.median(shares)


def main() -> None:
    torch.manual_seed(0)
    calls = {
        **{f"{count:,} decays": fit(count) for count in (1, 16, 256, 10_000)},
        **{f"{count:,} decays, with the backward": fit(count, backward=True) for count in (1, 16, 10_000)},
        "One decay of 200,000 points": fit(1, 200_000),
        **{f"minimize, 16 by {name}": fit(16, scalar=True, method=name) for name in ("auto", "lbfgs", "newton-cg")},
        "optim.LevenbergMarquardt": training(),
        "256 decays, fused, with the backward": fit(256, backward=True, engine="fused"),
    }
    print("| Call | ms | Checks |\n|---|---|---|")
    for name, call in calls.items():
        seconds, share = share_of_checks(call)
        print(f"| {name} | {1e3 * seconds:.3g} | {share:.1%} |", flush=True)


if __name__ == "__main__":
    main()
