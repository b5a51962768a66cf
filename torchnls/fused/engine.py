"""Run compiled kernels on a batch."""

from __future__ import annotations

from array import array
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods.progress import Progress
from ..methods.rule import Method
from ..methods.stopping import Limits
from ..problem.problem import Problem
from .blocks import BlockKernel
from .blueprint import Inputs, address, address_of
from .cache import compiled
from .errors import Unsupported
from .ir import Node
from .llvm.jit import Native
from .record import Recording
from .solver import implicit, lanes
from .solver.implicit import Request
from .solver.jacobian import MOST_UNKNOWNS, Linearised
from .solver.lanes import Job, Recipe
from .solver.ops import Vector
from .threads import team_for

_TYPICAL_ITERATIONS = 6
_WORK_OF_A_STEP = 1000
_WORK_OF_A_BACKWARD = 4  # evaluations
_MOST_IN_EMPTY_LANES = 2**14  # residuals
_NEVER = 2**60


class _Kernel(NamedTuple):
    run: Native
    saved_size: int
    slots: Any


def _solver(problem: Linearised, width: int, recipe: Recipe) -> _Kernel:
    program = lanes.build(problem, recipe, width)
    return _Kernel(Native(program.body, width), *program[1:])


def _backward(problem: Linearised, width: int, request: Request, alone: bool) -> BlockKernel:
    work = _WORK_OF_A_BACKWARD * (problem.work + _WORK_OF_A_STEP)
    return BlockKernel(problem, implicit.build(problem, request), 1 if alone else width, work)


def pull_back(
    problem: Problem, recording: Recording, exact: bool, x: Tensor, status: Tensor, to_x: Tensor, to_cost: Tensor
) -> tuple[Tensor, list[Tensor | None]]:
    """Each problem's `Flag`s, and the gradients of the shared tensors, the data, the objective's and the bounds.

    All of those are contiguous. Raises `Unsupported` if it cannot serve.
    """
    inputs = Inputs(problem, recording, with_cost=True)
    wanted = {name: value for name, value in inputs.given.items() if value.requires_grad}
    sizes = tuple((name, v.numel() // (len(x) if name in inputs.batched else 1)) for name, v in wanted.items())
    entry = compiled(inputs.blueprint)
    alone = x.shape[0] == 1 and entry.problem.residuals > _MOST_IN_EMPTY_LANES
    kernel = entry.made(_backward, Request(exact, sizes), alone)
    found = kernel(inputs.addresses, {"x": x, "status": status, "d x": to_x, "d cost": to_cost})
    gradients = (found.get(f"d {name}") for name in inputs.given)
    shaped = [None if g is None else g.view(v.shape) for g, v in zip(gradients, inputs.given.values(), strict=True)]
    return found["flags"][:, 0], shaped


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
        self.compiled = compiled(self.inputs.blueprint)
        rule, settings = method._rule()
        self.recipe = Recipe(rule, len(settings), equations)
        self.compiled.made(_solver, self.recipe)
        self.settings = array("d", [*limits, *settings])

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> _Cohort:
        positions = torch.arange(len(progress.x), device="cpu") if rows is None else rows.contiguous()
        return _Cohort(self, progress, positions, careful)


class _Cohort:
    def __init__(self, engine: FusedEngine, progress: Progress, rows: Tensor, careful: bool) -> None:
        self._engine, self._progress, self._rows = engine, progress, rows
        self._kernel = engine.compiled.made(_solver, engine.recipe._replace(careful=True) if careful else engine.recipe)
        self._saved: np.ndarray | None = None

    def advance(self, until: int | None) -> None:
        engine, resume = self._engine, self._saved is not None
        if until is not None and not resume:
            self._saved = np.empty((len(self._rows), self._kernel.saved_size))
        progress, job = (
            self._progress,
            array("q", Job(_NEVER if until is None else until, resume, self._saved is not None)),
        )
        addresses = {
            **engine.inputs.addresses,
            **{name: address(getattr(progress, name)) for name in ("x", "cost", "status", "iterations")},
            "settings": address_of(engine.settings),
            "job": address_of(job),
            "rows": address(self._rows),
            "saved": 0 if self._saved is None else self._saved.ctypes.data,
        }
        work, rounds = engine.compiled.problem.work + _WORK_OF_A_STEP, _TYPICAL_ITERATIONS if until is None else 1
        self._kernel.run(addresses, team_for(self._rows.shape[0], work, engine.compiled.lanes, rounds))
        if self._progress.readings is not None and self._saved is not None:
            self._progress.note(self._rows, _read(self._kernel.slots, torch.from_numpy(self._saved).T))


def _read(slots: Any, saved: Tensor) -> Any:
    """The state as tensors, from one whose nodes are positions in `saved`."""
    if isinstance(slots, Node):
        return saved[slots.attr]
    if isinstance(slots, Vector):
        return saved[slots.items[0].attr : slots.items[-1].attr + 1]
    parts = [_read(part, saved) for part in slots]
    return tuple(parts) if type(slots) is tuple else type(slots)(*parts)
