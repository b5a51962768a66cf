"""Launch a fused solve on the CPU again, for a call that differs from an earlier one only in its tensors' values.

Choosing the method, finding the kernel and laying out its memory take longer than a small batch takes to solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..driver.driver import at_start
from ..driver.goals import Goal
from ..eager.evaluator import Evaluator
from ..fused.engine import MOST_PROBLEMS_REPEATED
from ..fused.inputs import are_plain
from ..fused.kernel_spec import wired
from ..methods.progress import Progress
from ..methods.settings import Limits
from ..methods.step_rule import Method
from ..runtime.errors import Unsupported
from ..runtime.host import on_host
from ..runtime.lru import kept
from ..runtime.wrappers import addresses_of
from ..trace.record import Recording


class _Repeat(NamedTuple):
    kind: type[Goal]
    method: Method
    limits: Limits
    launch: Callable[[Iterable[int]], bool]
    blank: tuple[Tensor, ...]  # a `Progress` at the start, but for x. Copies are quicker to make than new tensors


class Precedent:
    """The place of the solve that a call would repeat. `course` is that of its `Options`."""

    def __init__(self, evaluator: Evaluator, recording: Recording, course: Any) -> None:
        problem, self._evaluator = evaluator.problem, evaluator
        self._known: dict[Any, _Repeat] | None = None
        if problem.chart.custom or not on_host(problem.x0):
            return
        try:
            wiring, own = wired(problem, recording)
        except Unsupported:
            return
        self._known = wiring.repeats if are_plain(own) else None
        self._key, self._given = (course, problem.count, torch.get_num_threads()), recording.shared + own

    def repeated(self) -> tuple[Goal | None, Progress | None]:
        """If there is one: the goal, unless a driver has to follow up; and where the kernel has left the problems."""
        if not (self._known and (repeat := self._known.get(self._key))):
            return None, None
        kind, method, limits, launch, blank = repeat
        x = self._evaluator.problem.x0.detach().clone(memory_format=torch.contiguous_format)
        cost, status, iterations = map(Tensor.clone, blank)
        unfinished = launch(addresses_of((x, cost, status, iterations, *self._given)))
        return None if unfinished else kind(self._evaluator, method, limits), Progress(x, cost, status, iterations)

    def set(self, goal: Goal, cohort: Any) -> None:
        """`cohort` is the first of the solve."""
        if self._known is not None and goal.problem.count <= MOST_PROBLEMS_REPEATED and (launch := cohort.repeatable()):
            blank = at_start(goal.problem.x0.detach())[1:4]
            kept(self._known, self._key, _Repeat(type(goal), goal.method, goal.limits, launch, blank))
