"""What differs between least squares, minimisation and roots, for the driver and the backward."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..eager.engine import EagerEngine
from ..eager.evaluator import Evaluator
from ..eager.linear import summary
from ..eager.ops import box_of, space_of
from ..eager.schemes import DescentScheme, SquaresScheme
from ..eager.surface import Surface
from ..methods.settings import Limits
from ..methods.status import Status
from ..methods.step_rule import Method, Minimiser
from ..problem.objective import CONSTRAINTS
from .constraints import Model, minimum_models, squares_models
from .verdict import is_root, judge_minimum, on_plateau


class Goal:
    """Least squares."""

    may_ask_for_care = False  # in `judge`

    def __init__(self, evaluator: Evaluator, method: Method, limits: Limits) -> None:
        self.evaluator, self.problem, self.method, self.limits = evaluator, evaluator.problem, method, limits

    @functools.cached_property
    def surface(self) -> Surface:
        return Surface(self.evaluator)

    @property
    def constrained(self) -> bool:
        return bool(self.problem.objective.formula.constraints)

    @property
    def equations(self) -> int | None:
        """How many there are, if only a root is success."""
        return None

    def eager_engine(self, differentiable: bool = False) -> EagerEngine:
        if isinstance(self.method, Minimiser):
            return EagerEngine(DescentScheme(self.surface, self.method, self.limits))
        return EagerEngine(SquaresScheme(self.evaluator, self.method, self.limits, self.equations, differentiable))

    def costs(self, x: Tensor, rows: Tensor) -> Tensor:
        """Without the terms that constraints add."""
        return self.problem.objective.cost(self.surface.outputs(x, rows), rows)

    def unobserved(self, rows: Tensor) -> Tensor:
        """For each problem, whether masks and weights leave nothing to fit."""
        objective = self.problem.objective
        if self.evaluator.on_any_rank(any(term != CONSTRAINTS for term, _ in objective.tensors)):
            return self.evaluator.total(objective.observations(rows)) == 0
        return torch.zeros_like(rows, dtype=torch.bool)

    def judge(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        """The status of problems whose end is in doubt. `last` marks those that get no further attempt."""
        space, box = space_of(self.problem), box_of(self.problem, rows)
        entries = torch.tensor(self.problem.chart.flat_entries(), device=x.device)
        flat = on_plateau(lambda at: summary(self.evaluator.chunks(at, rows)), space, box, x, entries)
        return torch.where(flat, Status.STALLED, Status.CONVERGED)

    def models(self, x: Tensor, rows: Tensor, curved: bool) -> Iterator[Model]:
        """For the constraints' multipliers."""
        return squares_models(self.evaluator, x, rows, curved)


class Minimum(Goal):
    may_ask_for_care = True

    def judge(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        size = max(1, 2**21 // min(self.problem.chart.n, 256) ** 2)
        parts = zip(x.split(size), rows.split(size), last.split(size), strict=True)
        return torch.cat([judge_minimum(self.surface, *part, self.limits.xtol) for part in parts])

    def models(self, x: Tensor, rows: Tensor, curved: bool) -> Iterator[Model]:
        return minimum_models(self.evaluator, x, rows, curved)


class Root(Goal):
    @property
    def equations(self) -> int:
        return self.evaluator.size

    def judge(self, x: Tensor, rows: Tensor, last: Tensor) -> Tensor:
        found = is_root(self.surface, x, rows, self.limits.xtol, mixed=isinstance(self.method, Minimiser))
        return torch.where(found, Status.CONVERGED, Status.STALLED)
