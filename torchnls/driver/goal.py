"""What a call is after: a fit, a minimum or a root of its problem, by one method and within some limits."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..eager.engine import EagerEngine
from ..eager.evaluator import Evaluator
from ..eager.linear import summary
from ..eager.ops import box_of, space_of
from ..eager.schemes import DescentScheme, SquaresScheme
from ..eager.surface import Surface
from ..methods.progress import Engine, Progress
from ..methods.settings import Limits
from ..methods.step_rule import Method, Minimiser
from ..problem.objective import CONSTRAINTS
from ..problem.problem import Problem
from .constraints import Multipliers, minimum_models, squares_models
from .driver import Driver
from .verdict.base import Verdict
from .verdict.fit import FitVerdict
from .verdict.minimum import MinimumVerdict
from .verdict.root import RootVerdict

Kind = Literal["least_squares", "minimize", "root"]


@dataclass
class Goal:
    kind: Kind
    evaluator: Evaluator
    method: Method
    limits: Limits

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    @functools.cached_property
    def surface(self) -> Surface:
        return Surface(self.evaluator)

    @property
    def equations(self) -> int | None:
        """How many there are, if only a root is success."""
        return self.evaluator.size if self.kind == "root" else None

    def eager_engine(self, differentiable: bool = False) -> EagerEngine:
        if isinstance(self.method, Minimiser):
            return EagerEngine(DescentScheme(self.surface, self.method, self.limits))
        return EagerEngine(SquaresScheme(self.evaluator, self.method, self.limits, self.equations, differentiable))

    def driver(self, engine: Engine, progress: Progress, rows: Tensor | None = None) -> Driver:
        """For the problems `rows`, or all."""
        multipliers = None
        if self.problem.objective.formula.constraints:
            models = functools.partial(minimum_models if self.kind == "minimize" else squares_models, self.evaluator)
            multipliers = Multipliers(self.problem, models, self.costs, progress, self.limits.xtol)
        return Driver(engine, self._verdict(), self.problem, progress, rows, multipliers)

    def costs(self, x: Tensor, rows: Tensor) -> Tensor:
        """Without the terms that constraints add."""
        return self.problem.objective.cost(self.surface.outputs(x, rows), rows)

    def _verdict(self) -> Verdict:
        problem, xtol = self.problem, self.limits.xtol
        weighted = self.evaluator.on_any_rank(any(term != CONSTRAINTS for term, _ in problem.objective.tensors))
        unobserved = self._unobserved if weighted else None
        if self.kind == "minimize":
            return MinimumVerdict(unobserved, self.surface, xtol, self.limits.max_iter)
        if self.kind == "root":
            return RootVerdict(unobserved, self.surface, xtol, mixed=isinstance(self.method, Minimiser))
        return FitVerdict(
            unobserved,
            lambda x, rows: summary(self.evaluator.chunks(x, rows)),
            space_of(problem),
            functools.partial(box_of, problem),
            lambda: torch.tensor(problem.chart.flat_entries(), device=problem.device),
        )

    def _unobserved(self, rows: Tensor) -> Tensor:
        return self.evaluator.total(self.problem.objective.observations(rows)) == 0
