"""Run compiled kernels on a batch."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods.progress import Progress
from ..methods.rule import Method
from ..methods.stopping import Limits
from ..problem.problem import Problem
from .blueprint import Inputs, address
from .cache import compiled
from .errors import Unsupported
from .ir import Node
from .record import Recording
from .solver.jacobian import MOST_UNKNOWNS
from .solver.lanes import Job, Recipe
from .solver.ops import Vector
from .threads import spread

_TYPICAL_ITERATIONS = 8
_NEVER = 2**60


class FusedEngine:
    """Raises `Unsupported` if it cannot serve."""

    def __init__(
        self, problem: Problem, recording: Recording, method: Method, limits: Limits, equations: int | None
    ) -> None:
        if problem.n > MOST_UNKNOWNS:
            raise Unsupported(f"there are {problem.n} unknowns, and at most {MOST_UNKNOWNS} are compiled")
        self.inputs, self.limits = Inputs(problem, recording), limits
        self.compiled = compiled(self.inputs.blueprint)
        rule, settings = method._rule()
        self.recipe = Recipe(rule, len(settings), equations)
        self.compiled.kernel(self.recipe)
        self.settings = np.array([*limits, *settings], dtype=np.float64)

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> _Cohort:
        positions = torch.arange(len(progress.x), device="cpu") if rows is None else rows.contiguous()
        return _Cohort(self, progress, positions, careful)


class _Cohort:
    def __init__(self, engine: FusedEngine, progress: Progress, rows: Tensor, careful: bool) -> None:
        self._engine, self._progress, self._rows = engine, progress, rows
        self._kernel = engine.compiled.kernel(engine.recipe._replace(careful=careful))
        self._saved: np.ndarray | None = None

    def advance(self, until: int | None) -> None:
        engine, resume = self._engine, self._saved is not None
        if until is not None and not resume:
            self._saved = np.empty((len(self._rows), self._kernel.saved_size))
        addresses = {
            **engine.inputs.addresses,
            **{name: address(getattr(self._progress, name)) for name in ("x", "cost", "status", "iterations")},
            "settings": engine.settings.ctypes.data,
            "rows": address(self._rows),
            "saved": 0 if self._saved is None else self._saved.ctypes.data,
        }

        def task(begin: int, end: int) -> None:
            job = Job(begin, end, _NEVER if until is None else until, resume, self._saved is not None)
            integers = np.array([*job, *engine.inputs.strides], dtype=np.int64)
            self._kernel.run(addresses | {"job": integers.ctypes.data})

        work = (engine.compiled.problem.work + 1000) * (_TYPICAL_ITERATIONS if until is None else 1)
        spread(task, len(self._rows), engine.compiled.lanes, work)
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
