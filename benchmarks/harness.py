"""Time solvers on one workload, each at its fastest setting that reaches the reference cost."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from types import MappingProxyType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torchnls

COST_TOLERANCE = 1e-4  # relative, on each problem
SHARE_REQUIRED = 0.999
_TOLERANCES = (1.0, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 1e-4, 1e-5, 1e-6)

Solve = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Workload:
    """`model(xp)` gives the residual `(p, *data, *shared)` for torch, jax.numpy or numpy."""

    model: Callable[[ModuleType], Callable[..., Any]]
    start: np.ndarray
    data: tuple[np.ndarray, ...]  # batched, as `start` is
    shared: tuple[np.ndarray, ...] = ()
    jacobian: Callable[..., np.ndarray] | None = None  # for SciPy, which cannot derive one
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    device: str = "cpu"  # for torchnls and Theseus; JAX takes its own default
    noise: float = 0.0  # a cost below this is held to the tolerance of this one

    def __len__(self) -> int:
        return len(self.start)

    @property
    def in_dims(self) -> tuple[int | None, ...]:
        return (0,) * (1 + len(self.data)) + (None,) * len(self.shared)

    def first(self, count: int) -> "Workload":
        return replace(self, start=self.start[:count], data=tuple(value[:count] for value in self.data))

    def on(self, device: str) -> "Workload":
        return replace(self, device=device)

    def residual(self) -> Callable[..., torch.Tensor]:
        with torch.device(self.device):
            return self.model(torch)

    def astype(self, dtype: Any) -> "Workload":
        start, data, shared = (
            [value.astype(dtype) for value in part] for part in ([self.start], self.data, self.shared)
        )
        return replace(self, start=start[0], data=tuple(data), shared=tuple(shared))

    def tensors(self, dtype: torch.dtype | None = None) -> list[torch.Tensor]:
        return [torch.from_numpy(value).to(self.device, dtype) for value in (self.start, *self.data, *self.shared)]

    def costs(self, x: np.ndarray) -> np.ndarray:
        """In float64, whatever the solver's own precision."""
        batched = torch.vmap(self.model(torch), self.in_dims, chunk_size=20_000)
        r = batched(torch.tensor(x).double(), *self.on("cpu").tensors(torch.float64)[1:])
        return 0.5 * r.flatten(1).square().sum(1).numpy()

    def share_reached(self, x: np.ndarray, reference: np.ndarray) -> float:
        best = reference[: len(x)]
        return float(np.mean(self.costs(x) <= best + COST_TOLERANCE * np.maximum(best, self.noise)))

    def solver(self, **options: Any) -> Callable[[], torchnls.Solution]:
        residual, inputs, in_dims = self.residual(), self.tensors(), self.in_dims
        options["bounds"] = self.bounds and tuple(torch.from_numpy(side).to(inputs[0]) for side in self.bounds)
        return lambda: torchnls.least_squares(residual, *inputs, in_dims=in_dims, **options)


class Setting(NamedTuple):
    label: str
    prepare: Callable[[Workload], Solve]
    options: Mapping[str, Any] = MappingProxyType({})  # of torchnls


def with_torchnls(**options: Any) -> Setting:
    def prepare(workload: Workload) -> Solve:
        solve = workload.solver(**options)
        return lambda: solve().x.cpu().numpy()

    shown = ", ".join(f"{name}={value}" for name, value in options.items() if name != "engine")
    return Setting(shown or "defaults", prepare, options)


def fastest_of_ours(workload: Workload, reference: np.ndarray, engine: str = "fused") -> Setting:
    """Like the peers, torchnls gets its fastest method, with the loosest tolerance that reaches the reference."""
    found = [
        first_accurate(
            (with_torchnls(method=method, engine=engine, **{name: v}) for v in _TOLERANCES), workload, reference
        )
        for method in (("lm", "gn") if engine == "fused" else ("lm",))
        for name in ("ftol", "gtol")
    ]
    return fastest(filter(None, found), workload)


def with_scipy(tolerance: float, method: str = "lm") -> Setting:
    """MINPACK is the faster, but takes no bounds."""

    def prepare(workload: Workload) -> Solve:
        residual, wide = workload.model(np), workload.astype(np.float64)
        options = {"method": method, "jac": workload.jacobian or "2-point", "ftol": tolerance, "x_scale": "jac"}
        options |= {"method": "trf", "bounds": workload.bounds} if workload.bounds else {}
        rows = [(p, *data, *wide.shared) for p, *data in zip(wide.start, *wide.data, strict=True)]

        def flat(p: np.ndarray, *data: np.ndarray) -> np.ndarray:
            return residual(p, *data).ravel()

        return lambda: np.array([scipy.optimize.least_squares(flat, p, args=data, **options).x for p, *data in rows])

    return Setting(f"ftol={tolerance:g}", prepare)


def scipy_settings(method: str = "lm") -> Iterator[Setting]:
    return (with_scipy(10.0**-digits, method) for digits in range(9))


def reference_costs(workload: Workload) -> np.ndarray:
    """From a float64 solve to rounding, which SciPy confirms on a sample."""
    costs, sample = workload.on("cpu").astype(np.float64).solver()().cost.numpy(), workload.first(100)
    confirmed = sample.costs(with_scipy(1e-12).prepare(sample)())
    if np.mean(costs[: len(sample)] <= confirmed * (1 + COST_TOLERANCE)) < 0.99:
        raise SystemExit("SciPy finds lower costs than the reference solve.")
    return costs


def seconds(solve: Callable[[], Any], budget: float = 1.0) -> float:
    """The fastest of at least three warm runs."""
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        began = time.perf_counter()
        solve()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - began)
    return min(times)


def side_by_side(solves: dict[str, Solve], rounds: int = 7) -> dict[str, float]:
    """The fastest time of each, taken in turns so that a busy spell on the machine favours none."""
    times = [{name: seconds(solve, budget=0.1) for name, solve in solves.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in times) for name in solves}


def first_accurate(settings: Iterable[Setting], workload: Workload, reference: np.ndarray) -> Setting | None:
    """Of settings ordered by effort."""
    for setting in settings:
        if workload.share_reached(setting.prepare(workload)(), reference) >= SHARE_REQUIRED:
            return setting
    return None


def fastest(settings: Iterable[Setting], workload: Workload) -> Setting:
    return min(settings, key=lambda setting: seconds(setting.prepare(workload), budget=0.3))


def parser_with_device(description: str | None) -> argparse.ArgumentParser:
    def available(name: str) -> str:
        if name == "cuda" and not torch.cuda.is_available():
            raise argparse.ArgumentTypeError("torch sees no GPU")
        return name

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=available, choices=("cpu", "cuda"), default="cpu")
    return parser


def describe_machine(*packages: str) -> str:
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        cpu = next(
            (line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line),
            cpu,
        )
    cpu += f" and {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "llvmlite", *packages))
    return f"{cpu}, {os.cpu_count()} cores; {versions}"


def milliseconds(time: float | None) -> str:
    return "–" if time is None else f"{float(f'{1e3 * time:.3g}'):,g}"


def print_table(rows: list[list[str]]) -> None:
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("| " + " | ".join(row) + " |")
    print()
