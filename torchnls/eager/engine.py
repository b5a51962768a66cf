"""The eager loop: evaluate, apply the rules, and set aside the problems that have ended or paused."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..methods.box import Box
from ..methods.iteration import Adopt, Solver, State
from ..methods.linear_model import LinearModel, Point
from ..methods.progress import Progress
from ..methods.rule import Method
from ..methods.status import RUNNING
from ..methods.stopping import Limits
from .evaluator import Evaluator
from .linear import NormalModel, OrthogonalModel
from .ops import TensorOps, box_of, space_of

_MATRIX_ELEMENTS_AT_ONCE = 2**21
_ROUGH_FTOL = 1e-2


class EagerEngine:
    def __init__(
        self, evaluator: Evaluator, method: Method, limits: Limits, orthogonal_model: Any = OrthogonalModel
    ) -> None:
        self.evaluator, self.orthogonal_model = evaluator, orthogonal_model
        rule, settings = method._rule()
        self.rule, self.limits, self.resumed = rule(*settings), limits, False

    def varied(self, rough: bool, resumed: bool) -> EagerEngine:
        """For one of several rounds: stop early if `rough`, and start with little damping if `resumed`."""
        twin = copy.copy(self)
        twin.resumed = resumed
        if rough:
            twin.limits = self.limits._replace(ftol=max(self.limits.ftol, _ROUGH_FTOL))
        return twin

    def start(self, progress: Progress, rows: Tensor | None, orthogonal: bool) -> EagerCohort:
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        size = max(1, _MATRIX_ELEMENTS_AT_ONCE // progress.x.shape[1] ** 2)
        return EagerCohort([_Block(self, progress, part, orthogonal) for part in rows.split(size)])


class EagerCohort:
    def __init__(self, blocks: list[_Block]) -> None:
        self._blocks = blocks

    def advance(self, until: int | Tensor | None) -> None:
        """`until` may also hold a number for each problem of the batch."""
        for block in self._blocks:
            block.advance(until)

    def reconnect(self) -> None:
        """Derive the next trial of each paused problem from `progress.x` again, so that autograd sees it."""
        for block in self._blocks:
            block.reconnect()


class _Work(NamedTuple):
    """Every tensor has the problems on its last axis."""

    rows: Tensor
    state: State
    matrix: Any  # a tensor, or () before the first evaluation
    box: Any  # a Box, or ()


class _Block:
    """As many problems as share one set of tensors."""

    def __init__(self, engine: EagerEngine, progress: Progress, rows: Tensor, orthogonal: bool) -> None:
        self._evaluator, self._progress, self._rows = engine.evaluator, progress, rows
        self._ops = ops = TensorOps(progress.x.dtype)
        self._solver = Solver(ops, engine.rule, engine.limits, orthogonal, space_of(self._evaluator.problem))
        self._model = engine.orthogonal_model if orthogonal else NormalModel
        self._resumed = engine.resumed
        self._paused: list[_Work] | None = None

    def advance(self, until: int | Tensor | None) -> None:
        if self._paused is None:
            rows = self._rows
            x, iterations = self._progress.x[rows], self._progress.iterations[rows]
            state = self._solver.begin(x.T.contiguous(), iterations.to(x.dtype), self._resumed)
            box = box_of(self._evaluator.problem, rows) or ()
            work = self._step(_Work(rows, state, (), box), Solver.iterate, state.trial) if len(rows) else None
        else:
            work = _joined(self._paused)
        self._paused = []
        while work := work and self._sift(work, until):
            work = self._step(work, Solver.iterate, work.state.trial)

    def reconnect(self) -> None:
        if work := _joined(self._paused or []):
            state = work.state._replace(x=self._progress.x[work.rows].T)
            self._paused = [self._step(work._replace(state=state, matrix=()), Solver.reconsider, state.x)]

    def _sift(self, work: _Work, until: int | Tensor | None) -> _Work | None:
        """Report the problems that go no further now, and return the others."""
        running = going = work.state.status == RUNNING
        if until is not None:
            going = running & (
                work.state.iterations < (until if isinstance(until, int) else until[work.rows])
            )
        keep = going.nonzero()[:, 0]
        if len(keep) == len(going):
            return work
        self._report(work.rows, work.state)
        if until is not None and len(waiting := (running & ~going).nonzero()[:, 0]):
            assert self._paused is not None
            self._paused.append(_select(work, waiting))
        return _select(work, keep) if len(keep) else None

    def _step(self, work: _Work, act: Callable[[Solver, State, Point, Adopt], State], x: Tensor) -> _Work:
        parts = [
            self._model.summarise(self._ops, r, jacobian)
            for r, jacobian in self._evaluator.chunks(x.T.contiguous(), work.rows)
        ]
        found, matrix = _joined(parts)

        def adopt(taken: Tensor, point: Point, held: Tensor | None) -> LinearModel:
            nonlocal matrix
            matrix = matrix if held is None else self._model.without(matrix, held)
            matrix = torch.where(taken, matrix, work.matrix) if isinstance(work.matrix, Tensor) else matrix
            return self._model(self._ops, matrix, point, self._evaluator.size)

        box: Box | None = work.box or None
        state = act(self._solver._replace(box=box), work.state, found, adopt)
        return work._replace(state=state, matrix=matrix)

    def _report(self, rows: Tensor, state: State) -> None:
        self._progress.x[rows] = state.x.T
        self._progress.cost[rows] = 0.5 * state.point.norm.detach().square()
        self._progress.status[rows] = state.status.long()
        self._progress.iterations[rows] = state.iterations.long()


def _select(tree: Any, problems: Tensor) -> Any:
    return pytree.tree_map(lambda value: value.index_select(-1, problems), tree)


def _joined(trees: list[Any]) -> Any:
    if len(trees) < 2:
        return trees[0] if trees else None
    return pytree.tree_map(lambda *pieces: torch.cat(pieces, dim=-1), *trees)
