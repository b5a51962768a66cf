"""What every verdict does."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...methods.progress import Progress
from ...methods.status import DOUBTFUL, LAST_DOUBT, Reason, Status
from ...runtime.environment import without_derivatives
from ...runtime.host import positions
from ...runtime.wrappers import change_of

# For each of some problems, whether masks and weights leave nothing to fit. None if there are neither.
Unobserved = Callable[[Tensor], Tensor] | None


class Moved(NamedTuple):
    """Where a verdict leaves the problems, which may be where they were."""

    x: Tensor
    cost: Tensor
    iterations: Tensor  # that it has taken


class Judgement(NamedTuple):
    """On some problems. `reason` and `measure` make an `Ending`; where the reason is UNKNOWN, the old one stays."""

    status: Tensor
    reason: Tensor
    measure: Tensor
    moved: Moved | None = None

    def apply(self, progress: Progress, rows: Tensor) -> None:
        ending = torch.stack([self.reason.to(self.measure), self.measure], 1).to(progress.ending)
        progress.status[rows] = self.status
        progress.ending[rows] = torch.where(ending[:, :1] != int(Reason.UNKNOWN), ending, progress.ending[rows])
        if moved := self.moved:
            progress.x[rows] = moved.x + change_of(progress.x[rows])  # to an unrolled backward, a constant shift
            progress.cost[rows] = moved.cost
            progress.iterations[rows] += moved.iterations

    @staticmethod
    def between(before: Progress, after: Progress) -> Judgement:
        """The one that makes `after` of `before`."""
        moved = Moved(after.x, after.cost, after.iterations - before.iterations)
        return Judgement(after.status, after.ending[:, 0], after.ending[:, 1], moved)


def part_of(progress: Progress, rows: Tensor) -> Progress:
    """A copy."""
    return Progress(*(values[rows].detach() for values in progress.results))  # type: ignore[arg-type]


def copy_of(progress: Progress) -> Progress:
    return part_of(progress, torch.arange(len(progress.x), device=progress.x.device))


def has_reason(progress: Progress, *reasons: Reason) -> Tensor:
    return torch.isin(progress.ending[:, 0], progress.ending.new_tensor(reasons))


def advanced(
    run: Callable[[Progress], None], start: Progress, rows: Tensor, count: int, steps: int, max_iter: float
) -> Progress:
    """The problems `rows` of a batch of `count`, after `run` has taken them on from `start`.

    `run` ends at `steps` iterations. A problem has fewer if it would pass `max_iter`.
    """
    head_start = (start.iterations + steps - int(max_iter)).clamp_min(0)
    # An engine finds a problem by its row in the whole batch. The other rows count as converged.
    parts = start._replace(iterations=head_start).results
    whole = Progress(*(part.new_zeros(count, *part.shape[1:]).index_copy_(0, rows, part) for part in parts))  # type: ignore[arg-type]
    run(whole)
    found = part_of(whole, rows)
    return found._replace(iterations=found.iterations - head_start + start.iterations)


def put(progress: Progress, rows: Tensor, part: Progress, which: Tensor) -> None:
    """Write the problems `which` of `part`, whose places in `progress` are `rows`."""
    for target, values in zip(progress.results, part.results, strict=True):
        target[rows[which]] = values[which]


class Verdict(ABC):
    def __init__(self, unobserved: Unobserved) -> None:
        self._unobserved = unobserved

    def settle(self, progress: Progress) -> None:
        """Replace the codes of doubt in `progress.status`."""
        status = progress.status
        if not len(rows := positions((status == DOUBTFUL) | (status == LAST_DOUBT))):
            return
        with without_derivatives():
            found = self.judge(part_of(progress, rows), rows)
        found.apply(progress, rows)

    def reject_unobserved(self, progress: Progress, constrained: bool) -> None:
        """Without any data the cost is zero everywhere, which an iteration takes for convergence."""
        if self._unobserved is None:
            return
        status = progress.status
        if len(rows := positions((status == Status.CONVERGED) & ((progress.cost <= 0) | constrained))):
            rows = rows[self._unobserved(rows)]
            status[rows], progress.ending[rows, 0] = Status.NON_FINITE, Reason.NO_DATA

    @abstractmethod
    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        """`ends` has the problems `rows` alone. One that is to go on must use up an attempt or an iteration."""


def ask(verdict: Verdict, now: Progress, which: Tensor, rows: Tensor) -> None:
    """Have it judge the problems `which` of `now`, in place. `rows` are the places of all in the whole batch."""
    if len(which):
        verdict.judge(part_of(now, which), rows[which]).apply(now, which)


class LazyVerdict(Verdict):
    """One that is made when it is first needed, which few solves come to."""

    def __init__(self, unobserved: Unobserved, make: Callable[[], Verdict]) -> None:
        super().__init__(unobserved)
        self._make = functools.cache(make)

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        return self._make().judge(ends, rows)
