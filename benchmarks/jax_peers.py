"""JAXopt and Optimistix under jit + vmap, tuned for the workload."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix

from .harness import Setting, Solve, Workload, fastest, first_accurate

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

# XLA's LAPACK calls wait for its own thread pool, which deadlocks if every thread is already a caller.
os.environ.setdefault("PJRT_NPROC", str(2 * (os.cpu_count() or 1)))

ITERATIONS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 64)
CHUNKS = (128, 512, None)  # a chunk that fits the cache is much faster than one large vmap

# (residual, iterations) → a solve of one problem
Variant = Callable[[Callable[..., Any], int], Callable[..., Any]]


def _jaxopt(solver: str) -> Variant:
    def variant(residual: Callable[..., Any], iterations: int) -> Callable[..., Any]:
        def flat(p: Any, *data: Any) -> Any:
            return residual(p, *data).ravel()

        options = {"solver": solver, "materialize_jac": True, "tol": 0.0}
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


def _setting(name: str, variant: Variant, iterations: int, chunk: int | None) -> Setting:
    def prepare(workload: Workload) -> Solve:
        return batched(variant(workload.model(jnp), iterations), [workload.start, *workload.data], chunk)

    return Setting(f"{name}, {iterations} iterations, {f'chunks of {chunk}' if chunk else 'one vmap'}", prepare)


def tuned(peer: str, workload: Workload, reference: np.ndarray) -> Setting | None:
    """The peer's fastest solver, iteration count and chunk size that reach the reference."""

    def candidates() -> Iterator[Setting]:
        for name, variant in PEERS[peer].items():
            by_effort = {_setting(name, variant, count, CHUNKS[0]): count for count in ITERATIONS}
            if enough := first_accurate(by_effort, workload, reference):
                yield from (_setting(name, variant, by_effort[enough], chunk) for chunk in CHUNKS)

    settings = list(candidates())
    return fastest(settings, workload) if settings else None
