"""Run compiled kernels on a batch."""

from __future__ import annotations

from array import array

from torch import Tensor

from ..methods.progress import Progress
from ..methods.rule import Method
from ..methods.stopping import Limits
from ..problem.problem import Problem
from .blocks import BlockKernel
from .blueprint import Inputs
from .cache import compiled
from .cohorts import LaneCohort, SlicedCohort, kernels_for
from .errors import Unsupported
from .record import Recording
from .solver import implicit
from .solver.implicit import Request
from .solver.jacobian import MOST_UNKNOWNS, WORK_OF_A_STEP, Linearised
from .solver.lanes import Recipe

_WORK_OF_A_BACKWARD = 4  # evaluations
_MOST_IN_EMPTY_LANES = 2**14  # residuals


def _backward(problem: Linearised, width: int, request: Request, alone: bool) -> BlockKernel:
    work = _WORK_OF_A_BACKWARD * (problem.work + WORK_OF_A_STEP)
    return BlockKernel(problem, implicit.build(problem, request), 1 if alone else width, work)


def pull_back(
    problem: Problem, recording: Recording, exact: bool, x: Tensor, status: Tensor, to_x: Tensor, to_cost: Tensor
) -> tuple[Tensor, list[Tensor | None]]:
    """Each problem's `Flag`s, and the gradients of the shared tensors, the data, the objective's and the bounds.

    All of those are contiguous. Raises `Unsupported` if it cannot serve.
    """
    inputs = Inputs(problem, recording, with_cost=True)
    wanted = {name: value for name, value in inputs.given.items() if value.requires_grad}
    sizes = tuple((name, v.numel() // (x.shape[0] if name in inputs.batched else 1)) for name, v in wanted.items())
    entry = compiled(inputs.blueprint)
    alone = x.shape[0] == 1 and entry.problem.residuals > _MOST_IN_EMPTY_LANES
    kernel = entry.made(_backward, Request(exact, sizes), alone)
    like = {"flags": status} | {f"d {name}": value for name, value in wanted.items()}
    found = kernel(inputs.addresses, {"x": x, "status": status, "d x": to_x, "d cost": to_cost}, like)
    return found["flags"], [found.get(f"d {name}") for name in inputs.given]


class FusedEngine:
    """Raises `Unsupported` if it cannot serve."""

    def __init__(
        self, problem: Problem, recording: Recording, method: Method, limits: Limits, equations: int | None
    ) -> None:
        if problem.n > MOST_UNKNOWNS:
            raise Unsupported(f"there are {problem.n} unknowns, and at most {MOST_UNKNOWNS} are compiled")
        self.inputs, self.recording, self.limits = Inputs(problem, recording), recording, limits
        # A user's manifold is a function that the backward would have to keep as it was.
        self.differentiates = recording.differentiable and not problem.chart.custom
        self._compiled = compiled(self.inputs.blueprint)
        rule, settings = method._rule()
        self._recipe, self._settings = Recipe(rule, len(settings), equations), array("d", [*limits, *settings])
        self._cohort = SlicedCohort if self._compiled.made(kernels_for, self._recipe).parts else LaneCohort

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> LaneCohort:
        recipe = self._recipe._replace(careful=True) if careful else self._recipe
        return self._cohort(self._compiled, recipe, self.inputs, self._settings, progress, rows)
