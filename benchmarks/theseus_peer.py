"""Theseus, tuned for the workload. It needs a compiler to install, so it may be absent."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .harness import Setting, Solve, Workload, fastest, first_accurate

try:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import theseus as th
except ImportError:
    th = None

ITERATIONS = (2, 3, 4, 5, 6, 8, 12)
CHUNKS = (128, 256, 1024)


def layer_for(workload: Workload, method: str, iterations: int) -> Callable[..., Tensor]:
    """A function of the start and the data of a batch. Like the JAX peers, it keeps to bounds by a sine."""
    start, *rest = workload.tensors()
    data, shared = rest[: len(workload.data)], rest[len(workload.data) :]
    lower, upper = (torch.tensor(side).to(start) for side in workload.bounds or (0, 0))
    middle, half, model = (lower + upper) / 2, (upper - lower) / 2, workload.residual()

    def boxed(u: Tensor) -> Tensor:
        return middle + half * u.sin() if workload.bounds else u

    def error(optim_vars: list, aux_vars: list) -> Tensor:
        each = torch.vmap(lambda u, *own: model(boxed(u), *own, *shared).flatten())
        return each(optim_vars[0].tensor, *(value.tensor for value in aux_vars))

    names = [f"data{k}" for k in range(len(data))]
    given = [th.Variable(value[:1], name=name) for name, value in zip(names, data, strict=True)]
    unknown, size = th.Vector(tensor=start[:1], name="x"), model(start[0], *(v[0] for v in data), *shared).numel()
    objective = th.Objective(dtype=start.dtype)
    objective.add(th.AutoDiffCostFunction([unknown], error, size, th.ScaleCostWeight(start.new_ones(1, 1)), given))
    objective.to(start.device)
    layer = th.TheseusLayer(getattr(th, method)(objective, max_iterations=iterations))

    def solve(start: Tensor, *data: Tensor) -> Tensor:
        inputs = {"x": ((start - middle) / half).asin() if workload.bounds else start}
        options = {"backward_mode": "implicit"} if torch.is_grad_enabled() else {}
        return boxed(layer.forward(inputs | dict(zip(names, data, strict=True)), options)[0]["x"])

    return solve


def _setting(method: str, iterations: int, chunk: int) -> Setting:
    def prepare(workload: Workload) -> Solve:
        solve = torch.no_grad()(layer_for(workload, method, iterations))
        chunks = list(zip(*(value.split(chunk) for value in workload.tensors()[: 1 + len(workload.data)]), strict=True))
        return lambda: torch.cat([solve(*part) for part in chunks]).cpu().numpy()

    return Setting(f"{method}, {iterations} iterations, chunks of {chunk}", prepare)


def fewest_iterations(workload: Workload, reference: np.ndarray) -> tuple[str, int] | None:
    """And the method that needs no more."""
    choices = [(method, count) for count in ITERATIONS for method in ("GaussNewton", "LevenbergMarquardt")]
    sample = workload.first(CHUNKS[1])
    choices = choices if th else []
    return next((one for one in choices if first_accurate([_setting(*one, CHUNKS[1])], sample, reference)), None)


def tuned(workload: Workload, reference: np.ndarray) -> Setting | None:
    choice = fewest_iterations(workload, reference)
    chunks = dict.fromkeys(min(chunk, len(workload)) for chunk in CHUNKS)
    return choice and fastest([_setting(*choice, chunk) for chunk in chunks], workload)
