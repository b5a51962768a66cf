"""What a call is after: a fit, a minimum or a root of its problem, by one method and within some limits."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from ..eager.engine import EagerEngine
from ..eager.evaluator import Evaluator
from ..eager.linear import summary
from ..eager.ops import box_of, space_of
from ..eager.schemes import DescentScheme, SquaresScheme
from ..eager.surface import DENSE, Surface
from ..methods.least_squares.levenberg_marquardt import RESTARTS, LevenbergMarquardt
from ..methods.minimize.trust_region import TrustNewton
from ..methods.progress import Engine, LazyEngine, Progress, SubBatch
from ..methods.settings import Limits
from ..methods.status import FALLBACK
from ..methods.step_rule import Method, Minimiser
from ..problem.objective import CONSTRAINTS
from ..problem.problem import Problem
from ..runtime.environment import deferred
from ..runtime.errors import Unsupported
from ..runtime.host import positions
from ..trace.record import Recording
from .constraints import Multipliers, minimum_models, squares_models
from .driver import Continued, Driver
from .verdict.base import LazyVerdict, Unobserved, Verdict
from .verdict.fit import FitVerdict
from .verdict.kinks import WithKinks
from .verdict.minimum import MinimumVerdict
from .verdict.rank import RankProbe
from .verdict.restarts import STEPS_OF_A_RESTART, WithRestarts
from .verdict.root import RootVerdict
from .verdict.second_order import Means, SecondOrderVerdict

Kind = Literal["least_squares", "minimize", "root"]

_PATIENCE = 24.0  # `Limits.patience`, where there is another method to try


@dataclass
class Goal:
    kind: Kind
    evaluator: Evaluator
    method: Method
    limits: Limits
    recording: Recording | None = None  # if the fused engine serves the call
    finishes: bool = True  # whether a fit in doubt may go on in another precision, or by another method

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    def __post_init__(self) -> None:
        finished = self._finishes_fits or (self.finishes and self.kind == "minimize" and not self.problem.equality)
        patience = _PATIENCE if finished and self._has_hessian else math.inf
        if patience != self.limits.patience:
            self.limits = self.limits._replace(patience=patience)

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

    def fused_engine(self, recording: Recording) -> Engine:
        """Raises `Unsupported`."""
        return deferred("fused.engine").FusedEngine(self.problem, recording, self.method, self.limits, self.equations)

    def engine(self) -> Engine:
        """For what follows the first attempt: fused if that was, and if this compiles too."""
        if self.recording is not None:
            with contextlib.suppress(Unsupported):
                return self.fused_engine(self.recording)
        return self.eager_engine()

    def driver(self, engine: Engine, progress: Progress, rows: Tensor | None = None) -> Driver:
        """For the problems `rows`, or all."""
        multipliers = None
        if self.problem.objective.formula.constraints:
            models = functools.partial(minimum_models if self.kind == "minimize" else squares_models, self.evaluator)
            multipliers = Multipliers(self.problem, models, self.costs, progress, self.limits.xtol)
        widens = self._finishes_fits and self.problem.dtype == torch.float32
        return Driver(
            engine, self._verdict(), self.problem, progress, rows, multipliers, self._in_float64 if widens else None
        )

    @property
    def _finishes_fits(self) -> bool:
        return self.finishes and self.kind == "least_squares" and not (self.problem.equality or self.evaluator.ranks)

    @property
    def _has_hessian(self) -> bool:
        return self.problem.chart.n <= DENSE and not callable(self.evaluator.jacobian)

    def _in_float64(self, progress: Progress, rows: Tensor) -> SubBatch | None:
        if (evaluator := self.evaluator.in_float64(rows, traced=self.recording is not None)) is None:
            return None
        limits = self.limits._replace(rounding=torch.finfo(self.problem.dtype).eps)
        twin = Goal(self.kind, evaluator, self.method, limits, self.recording and self.recording.in_float64())
        return Continued(progress, rows, torch.float64, functools.partial(twin.driver, LazyEngine(twin.engine)))

    def _newton(self, max_iter: int) -> Engine | None:
        """On the cost of a fit. None if that has no Hessian, or too large a one."""
        if not self._has_hessian:
            return None
        limits = self.limits._replace(max_iter=max_iter, ftol=0.0, gtol=0.0)
        goal = replace(self, kind="minimize", method=TrustNewton(), limits=limits)
        engine = goal.engine()
        return None if isinstance(engine, EagerEngine) and self.surface.second_derivative_fault else engine

    def _evaluate(self, cutoff: float, progress: Progress) -> None:
        """The problems that have the code FALLBACK, by QR, without a step. Singular values below `cutoff` are zero."""
        goal = replace(self, limits=self.limits._replace(max_iter=0, rounding=max(cutoff, self.limits.rounding)))
        goal.engine().start(progress, positions(progress.status == FALLBACK), fallback=True).advance(None)

    def _restart(self, method: Method, progress: Progress) -> None:
        goal = replace(self, method=method, limits=self.limits._replace(max_iter=STEPS_OF_A_RESTART))
        goal.driver(LazyEngine(goal.engine), progress).follow_up(None)

    def costs(self, x: Tensor, rows: Tensor) -> Tensor:
        """Without the terms that constraints add."""
        return self.problem.objective.cost(self.surface.outputs(x, rows), rows)

    def _verdict(self) -> Verdict:
        problem = self.problem
        weighted = self.evaluator.on_any_rank(any(term != CONSTRAINTS for term, _ in problem.objective.tensors))
        unobserved = self._unobserved if weighted else None
        if self.kind == "minimize":
            return self._minimum_verdict(unobserved)
        if self.kind == "root":
            return RootVerdict(unobserved, self.surface, self.limits, matrix_free=isinstance(self.method, Minimiser))
        first_order = FitVerdict(
            unobserved,
            lambda x, rows: summary(self.evaluator.chunks(x, rows)),
            space_of(problem),
            functools.partial(box_of, problem),
            lambda: torch.tensor(problem.chart.flat_entries(), device=problem.device),
            problem.x0,
        )
        if not self._finishes_fits:
            return first_order
        return LazyVerdict(unobserved, lambda: self._finishing_verdict(first_order))

    def _finishing_verdict(self, first_order: Verdict) -> Verdict:
        kinks = WithKinks(None, None, self.surface, self.limits) if self._has_hessian else None
        means = Means(
            self._newton, RankProbe(self.surface, self._evaluate), first_order, self._minimum_verdict(None), kinks
        )
        verdict = SecondOrderVerdict(means, self.problem, self.limits)
        if not isinstance(self.method, LevenbergMarquardt):
            return verdict
        restarts = [functools.partial(self._restart, method) for method in RESTARTS]
        return WithRestarts(verdict, restarts, self.problem, self.limits)

    def _minimum_verdict(self, unobserved: Unobserved) -> Verdict:
        smooth = MinimumVerdict(None, self.surface, self.limits.xtol, self.limits.max_iter)
        return WithKinks(unobserved, smooth, self.surface, self.limits)

    def _unobserved(self, rows: Tensor) -> Tensor:
        return self.evaluator.total(self.problem.objective.observations(rows)) == 0
