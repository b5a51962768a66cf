"""Run compiled kernels on a batch, with the back end for its device."""

from __future__ import annotations

from array import array
from typing import Any

from torch import Tensor

from ..methods.rule import Method
from ..methods.stopping import Limits
from ..problem.environment import deferred
from ..problem.host import on_host
from ..problem.problem import Problem
from .cache import compiled
from .errors import Unsupported
from .inputs import Inputs
from .record import Recording
from .solver.implicit import Request
from .solver.iteration import Recipe
from .solver.jacobian import MOST_UNKNOWNS

_MOST_IN_EMPTY_LANES = 2**14  # residuals


def _back_end(like: Tensor) -> Any:
    return deferred("fused.llvm" if on_host(like) else "fused.triton")


class FusedEngine:
    """Raises `Unsupported` if it cannot serve."""

    def __init__(
        self, problem: Problem, recording: Recording, method: Method, limits: Limits, equations: int | None
    ) -> None:
        if problem.n > MOST_UNKNOWNS:
            raise Unsupported(f"there are {problem.n} unknowns, and at most {MOST_UNKNOWNS} are compiled")
        inputs, (rule, settings) = Inputs(problem, recording), method._rule()
        self.recording, self.limits = recording, limits
        # A user's manifold is a function that the backward would have to keep as it was.
        self.differentiates = recording.differentiable and not problem.chart.custom
        recipe, numbers = Recipe(rule, len(settings), equations), array("d", [*limits, *settings])
        self.start = _back_end(problem.x0).cohorts_for(
            compiled(inputs.blueprint), recipe, inputs, numbers, problem.device
        )


def pull_back(
    problem: Problem, recording: Recording, exact: bool, x: Tensor, status: Tensor, to_x: Tensor, to_cost: Tensor
) -> tuple[Tensor, list[Tensor | None]]:
    """Each problem's `Flag`s, and the gradients of the shared tensors, the data, the objective's and the bounds.

    All of those are contiguous. Raises `Unsupported` if it cannot serve.
    """
    inputs = Inputs(problem, recording, with_cost=True)
    like, sizes = {"flags": status}, []
    for name, value in inputs.given.items():
        if value.requires_grad:
            like[f"d {name}"] = value
            sizes.append((name, value.numel() // (problem.count if name in inputs.batched else 1)))
    entry = compiled(inputs.blueprint)
    alone = problem.count == 1 and entry.problem.residuals > _MOST_IN_EMPTY_LANES
    kernel = entry.made(_back_end(x).backward_for, Request(exact, tuple(sizes)), alone)
    found = kernel(inputs, {"x": x, "status": status, "d x": to_x, "d cost": to_cost}, like)
    return found["flags"], [found.get(f"d {name}") for name in inputs.given]
