"""The eager loop: evaluate, apply the rules, and drop the problems that have ended."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..methods.iteration import Solver, State
from ..methods.linear_model import LinearModel, Point
from ..methods.progress import Progress
from ..methods.rule import Method
from ..methods.status import RUNNING
from ..methods.stopping import Limits
from .evaluator import Evaluator
from .linear import NormalModel, OrthogonalModel
from .ops import TensorOps

_MATRIX_ELEMENTS_AT_ONCE = 2**21


class EagerEngine:
    def __init__(self, evaluator: Evaluator, residuals: int, method: Method, limits: Limits) -> None:
        self.evaluator, self.residuals = evaluator, residuals
        rule, settings = method._rule()
        self.rule, self.limits = rule(*settings), limits

    def start(self, progress: Progress, rows: Tensor | None, orthogonal: bool) -> _Cohort:
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        size = max(1, _MATRIX_ELEMENTS_AT_ONCE // progress.x.shape[1] ** 2)
        return _Cohort([_Block(self, progress, part, orthogonal) for part in rows.split(size)])


class _Cohort:
    def __init__(self, blocks: list[_Block]) -> None:
        self._blocks = blocks

    def advance(self, until: int | None) -> None:
        for block in self._blocks:
            block.advance(until)


class _Block:
    """As many problems as share one set of tensors."""

    def __init__(self, engine: EagerEngine, progress: Progress, rows: Tensor, orthogonal: bool) -> None:
        self._engine, self._progress, self._rows = engine, progress, rows
        self._ops = TensorOps(progress.x.dtype)
        self._solver = Solver(self._ops, engine.rule, engine.limits, orthogonal)
        self._model = OrthogonalModel if orthogonal else NormalModel
        self._state: State | None = None
        self._matrix: Tensor | None = None

    def advance(self, until: int | None) -> None:
        while len(self._rows):
            if self._state is None:
                x, iterations = self._progress.x[self._rows], self._progress.iterations[self._rows]
                self._state = self._solver.begin(x.T.contiguous(), iterations.to(x.dtype))
            # Only a callback pauses, and then the problems of a block keep in step.
            elif until is not None and self._state.iterations.min() >= until:
                self._report(self._rows, self._state)
                return
            self._iterate(self._state)

    def _iterate(self, state: State) -> None:
        found, matrix = self._linearise(state.trial)

        def adopt(taken: Tensor, point: Point) -> LinearModel:
            self._matrix = matrix if self._matrix is None else torch.where(taken, matrix, self._matrix)
            return self._model(self._ops, self._matrix, point, self._engine.residuals)

        self._state = state = self._solver.iterate(state, found, adopt)
        running = state.status == RUNNING
        keep = running.nonzero()[:, 0]
        if len(keep) < len(running):
            self._report(self._rows, state)
            self._rows, self._state, self._matrix = _select((self._rows, state, self._matrix), keep)

    def _linearise(self, x: Tensor) -> tuple[Point, Tensor]:
        parts = [
            self._model.summarise(self._ops, r, jacobian)
            for r, jacobian in self._engine.evaluator.chunks(x.T.contiguous(), self._rows)
        ]
        return pytree.tree_map(lambda *pieces: torch.cat(pieces, dim=-1), *parts)

    def _report(self, rows: Tensor, state: State) -> None:
        self._progress.x[rows] = state.x.T
        self._progress.cost[rows] = 0.5 * state.point.norm * state.point.norm
        self._progress.status[rows] = state.status.long()
        self._progress.iterations[rows] = state.iterations.long()


def _select(tree: Any, problems: Tensor) -> Any:
    return pytree.tree_map(lambda value: value.index_select(-1, problems), tree)
