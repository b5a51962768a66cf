"""Time solvers on one workload, each at its fastest setting that reaches the reference cost."""

import os
import platform
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchnls

COST_TOLERANCE = 1e-4  # relative, on each problem
SHARE_REQUIRED = 0.999

Solve = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Workload:
    """`model(xp)` gives the residual `(p, *data)` for torch, jax.numpy or numpy. All arrays are batched."""

    model: Callable[[ModuleType], Callable[..., Any]]
    start: np.ndarray
    data: tuple[np.ndarray, ...]
    jacobian: Callable[..., np.ndarray] | None = None  # for SciPy, which cannot derive one

    def __len__(self) -> int:
        return len(self.start)

    def first(self, count: int) -> "Workload":
        return replace(self, start=self.start[:count], data=tuple(value[:count] for value in self.data))

    def tensors(self, dtype: torch.dtype | None = None) -> list[torch.Tensor]:
        return [torch.from_numpy(value).to(dtype=dtype) for value in (self.start, *self.data)]

    def costs(self, x: np.ndarray) -> np.ndarray:
        """In float64, whatever the solver's own precision."""
        r = torch.vmap(self.model(torch), chunk_size=20_000)(torch.tensor(x).double(), *self.tensors(torch.float64)[1:])
        return 0.5 * r.flatten(1).square().sum(1).numpy()


class Setting(NamedTuple):
    label: str
    prepare: Callable[[Workload], Solve]


def with_torchnls(**options: Any) -> Setting:
    def prepare(workload: Workload) -> Solve:
        residual, inputs = workload.model(torch), workload.tensors()
        return lambda: torchnls.least_squares(residual, *inputs, in_dims=0, **options).x.numpy()

    shown = ", ".join(f"{name} {value:g}" for name, value in options.items() if name != "engine")
    return Setting(shown or "defaults", prepare)


def with_scipy(tolerance: float) -> Setting:
    def prepare(workload: Workload) -> Solve:
        residual = workload.model(np)
        options = {"method": "lm", "jac": workload.jacobian or "2-point", "ftol": tolerance, "x_scale": "jac"}
        rows = list(zip(*(value.astype(np.float64) for value in (workload.start, *workload.data)), strict=True))

        def flat(p: np.ndarray, *data: np.ndarray) -> np.ndarray:
            return residual(p, *data).ravel()

        return lambda: np.array([scipy.optimize.least_squares(flat, p, args=data, **options).x for p, *data in rows])

    return Setting(f"MINPACK, ftol {tolerance:g}", prepare)


def reference_costs(workload: Workload) -> np.ndarray:
    """From a float64 solve to rounding, which SciPy confirms on a sample."""
    solution = torchnls.least_squares(workload.model(torch), *workload.tensors(torch.float64), in_dims=0)
    costs, sample = solution.cost.numpy(), workload.first(200)
    if share_reached(costs[: len(sample)], sample.costs(with_scipy(1e-12).prepare(sample)())) < 0.99:
        raise SystemExit("SciPy finds lower costs than the reference solve.")
    return costs


def share_reached(costs: np.ndarray, reference: np.ndarray) -> float:
    return float(np.mean(costs <= reference[: len(costs)] * (1 + COST_TOLERANCE)))


def seconds(solve: Callable[[], Any], budget: float = 1.0) -> float:
    """The fastest of at least three warm runs."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        solve()
        times.append(time.perf_counter() - began)
    return min(times)


def side_by_side(solves: dict[str, Solve], rounds: int = 7) -> dict[str, float]:
    """The fastest time of each, taken in turns so that a busy spell on the machine favours none."""
    times = [{name: seconds(solve, budget=0.1) for name, solve in solves.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in times) for name in solves}


def first_accurate(settings: Iterable[Setting], workload: Workload, reference: np.ndarray) -> Setting | None:
    """Of settings ordered by effort."""
    for setting in settings:
        if share_reached(workload.costs(setting.prepare(workload)()), reference) >= SHARE_REQUIRED:
            return setting
    return None


def fastest(settings: Iterable[Setting], workload: Workload) -> Setting:
    return min(settings, key=lambda setting: seconds(setting.prepare(workload), budget=0.3))


def describe_machine(*packages: str) -> str:
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = next(
            (line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line),
            cpu,
        )
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "llvmlite", *packages))
    return f"{cpu}, {os.cpu_count()} cores; {versions}"


def print_table(rows: list[list[str]]) -> None:
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("| " + " | ".join(row) + " |")
    print()
