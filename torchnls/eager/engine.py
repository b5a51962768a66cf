"""The eager loop: evaluate, apply the rules, and set aside the problems that have ended or paused."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from ..methods.progress import Progress
from ..methods.secant import ProblemsFirst
from ..methods.status import RUNNING
from ..methods.stopping import Limits
from ..problem.host import Lookout, on_host, positions

_ELEMENTS_AT_ONCE = 2**21  # of the solver's state
_MOST_PROBLEMS = 2**16
_ELEMENTS_ON_A_DEVICE = 2**27


class Work(NamedTuple):
    """Every tensor has the problems on its last axis, unless it is marked. `()` stands for none."""

    rows: Tensor
    state: Any
    box: Any
    matrix: Any = ()
    units: Any = ()


class Scheme(Protocol):
    """One kind of iteration, on tensors."""

    limits: Limits
    state_size: int  # roughly, for each problem
    searches: bool  # whether an iteration may take several steps
    has_ranks: bool  # which must all take the same number of them

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, careful: bool) -> Work: ...

    def step(self, work: Work, careful: bool, again: bool) -> Work:
        """Evaluate the trial and iterate; or, `again`, evaluate x and derive the same trial from that."""

    def varied(self, rough: bool, resumed: bool) -> Scheme:
        """For one of several rounds: it may stop early if `rough`, and trust its model if `resumed`."""


class EagerEngine:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.limits = scheme, scheme.limits

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> EagerCohort:
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        elements = min(_ELEMENTS_AT_ONCE, _MOST_PROBLEMS * self.scheme.state_size)
        size = max(1, (elements if on_host(rows) else _ELEMENTS_ON_A_DEVICE) // self.scheme.state_size)
        parts = enumerate(rows.split(size))
        return EagerCohort([_Block(self.scheme, progress, part, careful, not k) for k, part in parts if len(part)])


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


class _Block:
    """As many problems as share one set of tensors."""

    def __init__(self, scheme: Scheme, progress: Progress, rows: Tensor, careful: bool, leads: bool) -> None:
        """Only the block that `leads` waits for a device."""
        self._leads = leads
        self._scheme, self._progress, self._rows, self._careful = scheme, progress, rows, careful
        self._started = False
        self._paused: list[Work] = []

    def advance(self, until: int | Tensor | None) -> None:
        if self._started:
            work = joined(self._paused)
        else:
            x, iterations = self._progress.x[self._rows], self._progress.iterations[self._rows]
            work = self._scheme.begin(x.T.contiguous(), iterations.to(x.dtype), self._rows, self._careful)
            work = self._scheme.step(work, self._careful, again=False)
        self._started, self._paused = True, []
        would_wait_more = (self._scheme.searches or not self._leads) and not self._scheme.has_ranks
        if work and until is None and would_wait_more and not (on_host(work.rows) or torch.is_grad_enabled()):
            self._run_ahead(work)
            return
        while work := work and self._sift(work, until):
            work = self._scheme.step(work, self._careful, again=False)

    def _run_ahead(self, work: Work) -> None:
        """Wait for the device at most once for each iteration, and take any further steps without asking.

        A problem that has ended is stepped on until the host has heard, and what it then finds is ignored.
        """
        going, waits = torch.ones_like(work.rows, dtype=torch.bool), 0
        lookout, first = Lookout(going, len(going), 0), work.state.iterations
        iterations = torch.zeros_like(first[0])
        while True:
            self._report(work.rows, work.state, going)
            iterations = torch.maximum(iterations, ((work.state.iterations - first) * going).max())
            going = going & (work.state.status == RUNNING)
            wait = self._leads and waits <= lookout.latest[1]
            lookout.post(going.sum(), iterations, wait=wait)
            waits, left = waits + wait, lookout.latest[0]
            if not left:
                return
            if left < len(going):  # an old count is never too small
                work, going, first = _select((work, going, first), going.byte().argsort(descending=True)[:left])
            work = self._scheme.step(work, self._careful, again=False)

    def reconnect(self) -> None:
        if work := joined(self._paused):
            work = work._replace(state=work.state._replace(x=self._progress.x[work.rows].T), matrix=())
            self._paused = [self._scheme.step(work, self._careful, again=True)]

    def _sift(self, work: Work, until: int | Tensor | None) -> Work | None:
        """Report the problems that go no further now, and return the others."""
        running = going = work.state.status == RUNNING
        if until is not None:
            going = running & (work.state.iterations < (until if isinstance(until, int) else until[work.rows]))
        keep = positions(going)
        if len(keep) == len(going):
            return work
        self._report(work.rows, work.state)
        if until is not None and len(waiting := positions(running & ~going)):
            self._paused.append(work if len(waiting) == len(going) else _select(work, waiting))
        return _select(work, keep) if len(keep) else None

    def _report(self, rows: Tensor, state: Any, only: Tensor | None = None) -> None:
        found = state.x.T, state.cost.detach(), state.status.long(), state.iterations.long()
        for target, values in zip(self._progress[:4], found, strict=True):
            if only is not None:
                values = torch.where(only if values.ndim == 1 else only[:, None], values, target[rows])
            target[rows] = values
        if self._progress.readings is not None:
            self._progress.note(rows, state)


def _by_problem(act: Any, *trees: Any) -> Any:
    """`act(axis, *tensors)` on every tensor, where `axis` runs over the problems."""

    def visit(*parts: Any) -> Any:
        if isinstance(parts[0], ProblemsFirst):
            return pytree.tree_map(lambda *tensors: act(0, *tensors), *parts)
        return act(-1, *parts)

    return pytree.tree_map(visit, *trees, is_leaf=lambda part: isinstance(part, ProblemsFirst))


def _select(tree: Any, problems: Tensor) -> Any:
    return _by_problem(lambda axis, value: value.index_select(axis, problems), tree)


def _concatenated(axis: int, *tensors: Tensor) -> Tensor:
    # A history that grows as it fills may be shorter for some problems.
    if axis == 0 and tensors[0].ndim > 1 and len({tensor.shape[1] for tensor in tensors}) > 1:
        longest = max(tensor.shape[1] for tensor in tensors)
        tensors = tuple(torch.nn.functional.pad(t, (0, 0) * (t.ndim - 2) + (0, longest - t.shape[1])) for t in tensors)
    return torch.cat(tensors, axis)


def joined(trees: list[Any]) -> Any:
    if len(trees) < 2:
        return trees[0] if trees else None
    return _by_problem(_concatenated, *trees)
