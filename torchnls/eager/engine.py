"""The eager loop: evaluate, apply the rules, and set aside the problems that have ended or paused."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..methods.minimize.secant import ProblemsFirst
from ..methods.progress import Progress, SubBatch
from ..methods.status import RUNNING
from ..runtime.host import on_host, positions
from ..runtime.internals import pytree


class Work(NamedTuple):
    """Every tensor has the problems on its last axis, unless it is marked. `()` stands for none."""

    rows: Tensor
    state: Any
    box: Any
    matrix: Any = ()
    units: Any = ()


class Scheme(Protocol):
    """One kind of iteration, on tensors."""

    state_size: int  # roughly, for each problem

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, fallback: bool) -> Work: ...

    def step(self, work: Work, fallback: bool, again: bool) -> Work:
        """Evaluate the trial and iterate; or, `again`, evaluate x and derive the same trial from that."""

    def varied(self, rough: Tensor, resumed: bool) -> Scheme:
        """For one of several rounds. Problems may stop early where `rough`, and trust their model if `resumed`."""


def _by_problem(act: Any, *trees: Any) -> Any:
    """`act(axis, *tensors)` on every tensor, where `axis` runs over the problems."""

    def visit(*parts: Any) -> Any:
        if isinstance(parts[0], ProblemsFirst):
            return pytree.tree_map(lambda *tensors: act(0, *tensors), *parts)
        return act(-1, *parts)

    return pytree.tree_map(visit, *trees, is_leaf=lambda part: isinstance(part, ProblemsFirst))


def selected(tree: Any, problems: Tensor) -> Any:
    return _by_problem(lambda axis, value: value.index_select(axis, problems), tree)


def _of_one_length(axis: int, *tensors: Tensor) -> tuple[Tensor, ...]:
    # A history that grows as it fills may be shorter for some problems.
    if axis == 0 and tensors[0].ndim > 1 and len({tensor.shape[1] for tensor in tensors}) > 1:
        longest = max(tensor.shape[1] for tensor in tensors)
        return tuple(torch.nn.functional.pad(t, (0, 0) * (t.ndim - 2) + (0, longest - t.shape[1])) for t in tensors)
    return tensors


def joined(trees: list[Any]) -> Any:
    if len(trees) < 2:
        return trees[0] if trees else None
    return _by_problem(lambda axis, *parts: torch.cat(_of_one_length(axis, *parts), axis), *trees)


_ELEMENTS_AT_ONCE = 2**21  # of the solver's state
_MOST_PROBLEMS = 2**16
_ELEMENTS_ON_A_DEVICE = 2**27


class EagerEngine:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def for_round(self, rough: Tensor, first: bool) -> EagerEngine:
        """Of the constraints' multipliers."""
        return EagerEngine(self.scheme.varied(rough, resumed=not first))

    def start(self, progress: Progress, rows: Tensor | None, fallback: bool) -> EagerSubBatch:
        scheme = self.scheme
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        elements = min(_ELEMENTS_AT_ONCE, _MOST_PROBLEMS * scheme.state_size)
        size = max(1, (elements if on_host(rows) else _ELEMENTS_ON_A_DEVICE) // scheme.state_size)
        return EagerSubBatch([_Chunk(scheme, progress, part, fallback) for part in rows.split(size) if len(part)])


class EagerSubBatch(SubBatch):
    def __init__(self, blocks: list[_Chunk]) -> None:
        self._blocks = blocks

    def advance(self, until: int | Tensor | None) -> None:
        """`until` may also hold a number for each problem of the batch."""
        for block in self._blocks:
            block.advance(until)

    def reconnect(self) -> None:
        """Derive the next trial of each paused problem from `progress.x` again, so that autograd sees it."""
        for block in self._blocks:
            block.reconnect()


class _Chunk:
    """As many problems as share one set of tensors."""

    def __init__(self, scheme: Scheme, progress: Progress, rows: Tensor, fallback: bool) -> None:
        self._scheme, self._progress, self._rows, self._fallback = scheme, progress, rows, fallback
        self._paused: list[Work] | None = None  # until it has started

    def _step(self, work: Work) -> Work:
        return self._scheme.step(work, self._fallback, again=False)

    def _started(self) -> Work:
        x, iterations = self._progress.x[self._rows], self._progress.iterations[self._rows]
        return self._step(self._scheme.begin(x.T.contiguous(), iterations.to(x.dtype), self._rows, self._fallback))

    def _resumed(self) -> Work | None:
        work, self._paused = self._started() if self._paused is None else joined(self._paused), []
        return work

    def advance(self, until: int | Tensor | None) -> None:
        work = self._resumed()
        while work := work and self._sift(work, until):
            work = self._step(work)

    def reconnect(self) -> None:
        if work := joined(self._paused or []):
            work = work._replace(state=work.state._replace(x=self._progress.x[work.rows].T), matrix=())
            self._paused = [self._scheme.step(work, self._fallback, again=True)]

    def _sift(self, work: Work, until: int | Tensor | None) -> Work | None:
        """Report the problems that go no further now, and return the others."""
        running = work.state.status == RUNNING
        going = _due(running, work, until)
        keep = positions(going)
        if len(keep) == len(going):
            return work
        self._progress.record(work.rows, work.state)
        if until is not None and len(waiting := positions(running & ~going)):
            self._paused = [*(self._paused or []), work if len(waiting) == len(going) else selected(work, waiting)]
        return selected(work, keep) if len(keep) else None


def _due(running: Tensor, work: Work, until: int | Tensor | None) -> Tensor:
    """Of the `running` problems, those that take another step now."""
    if until is None:
        return running
    return running & (work.state.iterations < (until if isinstance(until, int) else until[work.rows]))
