"""10,000 small minimisations and root solves beside Optimistix and JAXopt, under jit + vmap."""

import os
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import torch

import torchnls

from .harness import SHARE_REQUIRED, Solve, describe_machine, print_table, seconds, side_by_side
from .jax_peers import batched, fewest_iterations

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

COUNT = 10_000
TOLERANCE = 1e-6  # on x
ITERATIONS = (3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64, 100)


class Task(NamedTuple):
    kind: str
    model: Callable[[ModuleType], Callable[..., Any]]
    start: np.ndarray
    data: np.ndarray


def _rosenbrock(xp: ModuleType) -> Callable[..., Any]:
    return lambda x, p: (p[0] - x[0]) ** 2 + 100 * p[1] * (x[1] - x[0] ** 2) ** 2


def _logistic(xp: ModuleType) -> Callable[..., Any]:
    return lambda w, signed: xp.log1p(xp.exp(-(signed @ w))).sum() + 0.05 * (w * w).sum()


def _kepler(xp: ModuleType) -> Callable[..., Any]:
    return lambda anomaly, orbit: anomaly - 0.8 * orbit[0] * xp.sin(anomaly) - 3 * orbit[1]


def _circuit(xp: ModuleType) -> Callable[..., Any]:
    laplacian = xp.asarray(2.5 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1))
    return lambda v, current: laplacian @ v + 0.1 * xp.expm1(v) - current


def tasks() -> dict[str, Task]:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(COUNT, 30, 4))
    labels = np.sign(features.sum(2, keepdims=True) + 2 * rng.normal(size=(COUNT, 30, 1)))
    return {
        "Rosenbrock, 2 unknowns": Task(
            "minimize", _rosenbrock, np.tile([-1.2, 1], (COUNT, 1)), rng.uniform(0.5, 1.5, (COUNT, 2))
        ),
        "Logistic regression, 4 unknowns, 30 points": Task(
            "minimize", _logistic, np.zeros((COUNT, 4)), features * labels
        ),
        "Kepler's equation": Task("root", _kepler, np.full((COUNT, 1), 2.0), rng.uniform(0, 1, (COUNT, 2))),
        "Diode ladder, 6 unknowns": Task("root", _circuit, np.zeros((COUNT, 6)), rng.uniform(0, 2, (COUNT, 6))),
    }


def peers(kind: str, f: Callable[..., Any]) -> Iterator[tuple[str, Callable[[int], Callable[..., Any]]]]:
    """Each solver, by its number of iterations. Newton–Raphson on the gradient is their Newton's method."""
    equations = jax.grad(f) if kind == "minimize" else f

    def optimistix_with(solve: Any, fn: Any, solver: Any) -> Callable[[int], Callable[..., Any]]:
        return lambda count: lambda x, data: solve(fn, solver, x, data, max_steps=count, throw=False).value

    tight = {"rtol": 1e-9, "atol": 1e-9}
    yield (
        "Optimistix Newton",
        optimistix_with(optimistix.root_find, equations, optimistix.Newton(**tight, linear_solver=lineax.LU())),
    )
    if kind == "minimize":
        yield "Optimistix BFGS", optimistix_with(optimistix.minimise, f, optimistix.BFGS(**tight))
        yield (
            "JAXopt BFGS",
            lambda count: lambda x, data: jaxopt.BFGS(f, maxiter=count, tol=1e-9, verbose=False).run(x, data).params,
        )
    else:
        yield (
            "JAXopt Broyden",
            lambda count: lambda x, data: jaxopt.Broyden(f, maxiter=count, tol=1e-9).run(x, data).params,
        )
        options = {"solver": "cholesky", "materialize_jac": True, "tol": 0.0}
        yield (
            "JAXopt LM",
            lambda count: lambda x, data: jaxopt.LevenbergMarquardt(f, maxiter=count, **options).run(x, data).params,
        )


def fastest_peer(task: Task, reference: np.ndarray) -> tuple[str, Solve]:
    def accurate(solve: Solve) -> bool:
        return np.mean(np.abs(solve() - reference).max(1) <= TOLERANCE) >= SHARE_REQUIRED

    found = {}
    for name, variant in peers(task.kind, task.model(jnp)):
        count = fewest_iterations(lambda count: accurate(batched(variant(count), [task.start, task.data], 512)))  # noqa: B023
        for chunk in (512, COUNT // (os.cpu_count() or 1)) if count else ():
            label = f"{name}, at most {count} iterations, chunks of {chunk}"
            found[label] = batched(variant(count), [task.start, task.data], chunk)
    return min(found.items(), key=lambda item: seconds(item[1], budget=0.1))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print(describe_machine("jax", "jaxopt", "optimistix"), end="\n\n")
    table = [["Problem", "torchnls", "Method", "Fastest peer", "Its setting", "Ratio"]]
    for name, task in tasks().items():
        inputs = task.model(torch), torch.from_numpy(task.start), torch.from_numpy(task.data)
        entry = getattr(torchnls, task.kind)
        reference = entry(*inputs, in_dims=0, engine="eager").raise_for_status().x.numpy()
        # Like the peers, torchnls gets its fastest setting that is accurate enough.
        settings = [{}, {"line_search": "fixed"}]
        ours = {
            ", ".join(setting.values()) or "defaults": lambda setting=setting, entry=entry, inputs=inputs: entry(
                *inputs, in_dims=0, xtol=TOLERANCE / 4, engine="fused", **setting
            ).x.numpy()
            for setting in settings
        }
        ours = {key: solve for key, solve in ours.items() if np.abs(solve() - reference).max() <= TOLERANCE}
        label, peer = fastest_peer(task, reference)
        times = side_by_side(ours | {"peer": peer}, rounds=4)
        best = min(ours, key=times.__getitem__)
        table.append(
            [
                name,
                f"{1e3 * times[best]:.1f} ms",
                best,
                f"{1e3 * times['peer']:.1f} ms",
                label,
                f"{times['peer'] / times[best]:.1f}×",
            ]
        )
    print_table(table)


if __name__ == "__main__":
    main()
