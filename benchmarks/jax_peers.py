"""JAXopt and Optimistix under jit + vmap, tuned for the workload."""

import bisect
import functools
import json
import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

from .harness import Setting, Solve, Workload, first_accurate, seconds

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt
    from jaxopt.linear_solve import solve_cholesky

# XLA's LAPACK calls wait for its own thread pool, which deadlocks if every thread is already a caller.
os.environ.setdefault("PJRT_NPROC", str(2 * (os.cpu_count() or 1)))

CHOICES = Path("out/peer_settings.json")
ITERATIONS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 64)
CHUNKS = (32, 128, 512, 4096, None)  # a chunk that fits the cache is much faster than one large vmap
_SAMPLE = 250_000  # numbers of data, on which the solvers are compared

# (residual, iterations) → a solve of one problem
Variant = Callable[[Callable[..., Any], int], Callable[..., Any]]


def _jaxopt(solver: str) -> Variant:
    def variant(residual: Callable[..., Any], iterations: int) -> Callable[..., Any]:
        def flat(p: Any, *data: Any) -> Any:
            return residual(p, *data).ravel()

        options = {"solver": solver, "materialize_jac": True, "tol": 0.0, "implicit_diff_solve": solve_cholesky}
        return lambda p, *data: jaxopt.LevenbergMarquardt(flat, maxiter=iterations, **options).run(p, *data).params

    return variant


def _optimistix(method: Any, linear_solver: Any) -> Variant:
    def variant(residual: Callable[..., Any], iterations: int) -> Callable[..., Any]:
        solver = method(rtol=1e-6, atol=1e-6, linear_solver=linear_solver)
        return lambda p, *data: (
            optimistix.least_squares(
                lambda p, data: residual(p, *data), solver, p, data, max_steps=iterations, throw=False
            ).value
        )

    return variant


PEERS: dict[str, dict[str, Variant]] = {
    "JAXopt": {"LM, Cholesky": _jaxopt("cholesky"), "LM, LU": _jaxopt("lu")},
    "Optimistix": {
        "LM, QR": _optimistix(optimistix.LevenbergMarquardt, lineax.QR()),
        "LM, Cholesky": _optimistix(optimistix.LevenbergMarquardt, lineax.Normal(lineax.Cholesky())),
        "GN, Cholesky": _optimistix(optimistix.GaussNewton, lineax.Normal(lineax.Cholesky())),
    },
}
_pool = ThreadPoolExecutor(os.cpu_count())


def batched(solve_one: Callable[..., Any], arrays: Sequence[np.ndarray], chunk: int | None) -> Solve:
    """Compile it for chunks of the batch."""
    count = len(arrays[0])
    size = min(chunk or count, count)
    with jax.enable_x64(arrays[0].dtype == np.float64):
        # The last chunk is filled up with repeats, so that one compilation serves all.
        rows = np.arange(-(-count // size) * size).reshape(-1, size) % count
        chunks = [[jnp.asarray(value[part]) for value in arrays] for part in rows]
        solve = jax.jit(jax.vmap(solve_one)).lower(*chunks[0]).compile()

    def run(inputs: list[Any]) -> np.ndarray:
        return np.asarray(solve(*inputs))

    # XLA runs a small computation on one core, so hand the chunks to a thread for each.
    each = _pool.map if len(chunks) > 1 else map
    return lambda: np.concatenate(list(each(run, chunks)))[:count]


def for_one(variant: Variant, iterations: int, workload: Workload) -> Callable[..., Any]:
    """Neither peer takes bounds. As MINUIT does, they solve for an angle whose sine spans the box."""
    dtype, residual = workload.start.dtype, workload.model(jnp)
    if workload.bounds is None:
        return variant(lambda p, *data: residual(p, *data, *workload.shared), iterations)
    lower, upper = (side.astype(dtype) for side in workload.bounds)
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    solve = variant(lambda u, *data: residual(middle + half * jnp.sin(u), *data, *workload.shared), iterations)
    return lambda p, *data: middle + half * jnp.sin(solve(jnp.arcsin((p - middle) / half), *data))


Wrap = Callable[[Callable[..., Any]], Callable[..., Any]]


def _setting(peer: str, name: str, iterations: int, chunk: int | None, wrap: Wrap | None = None) -> Setting:
    def prepare(workload: Workload) -> Solve:
        solve = for_one(PEERS[peer][name], iterations, workload)
        return batched(wrap(solve) if wrap else solve, [workload.start, *workload.data], chunk)

    return Setting(f"{name}, {iterations} iterations, {f'chunks of {chunk}' if chunk else 'one vmap'}", prepare)


def fewest_iterations(enough: Callable[[int], bool]) -> int | None:
    """Of `ITERATIONS`, by bisection, since each try is a compile."""
    at = bisect.bisect_left(ITERATIONS, True, key=enough)
    return ITERATIONS[at] if at < len(ITERATIONS) else None


def _search(peer: str, workload: Workload, reference: np.ndarray, wrap: Wrap | None) -> list[Any] | None:
    sample = workload.first(max(_SAMPLE // workload.data[0][0].size, 100))
    chunks = [chunk for chunk in CHUNKS if chunk is None or chunk < len(workload)]
    usual = chunks[(len(chunks) - 1) // 2]

    def reaches(name: str, count: int) -> bool:
        return bool(first_accurate([_setting(peer, name, count, usual)], sample, reference))

    def best(choices: list[list[Any]], on: Workload) -> list[Any]:
        return min(choices, key=lambda choice: seconds(_setting(peer, *choice, wrap).prepare(on), budget=0.3))

    counts = {name: fewest_iterations(functools.partial(reaches, name)) for name in PEERS[peer]}
    if not any(counts.values()):
        return None
    name, count, _ = best([[name, count, usual] for name, count in counts.items() if count], sample)
    return best([[name, count, chunk] for chunk in chunks], workload)


def tuned(peer: str, workload: Workload, reference: np.ndarray, wrap: Wrap | None = None) -> Setting | None:
    """The peer's fastest solver, iteration count and chunk size that reach the reference.

    `wrap` makes what is timed of a solve of one problem. The search takes minutes, so its result is kept in `CHOICES`.
    """
    parts = peer, version(peer), jax.default_backend(), workload.model.__qualname__, workload.start.shape
    key = " ".join(map(str, (*parts, workload.start.dtype)))
    known = json.loads(CHOICES.read_text()) if CHOICES.exists() else {}
    if key not in known:
        known[key] = _search(peer, workload, reference, wrap)
        CHOICES.parent.mkdir(exist_ok=True)
        CHOICES.write_text(json.dumps(known, indent=1))
    return known[key] and _setting(peer, *known[key], wrap)
