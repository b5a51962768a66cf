"""The least-squares iteration on a graph."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..driver.verdict.fit import FitVerdict
from ..eager.engine import Work
from ..eager.ops import TensorOps
from ..methods.least_squares.iteration import SquaresIteration
from ..methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from ..methods.linear_model import Point, Step, point_from_sums
from ..methods.minimize.secant import ProblemsFirst
from ..methods.ops import EngineValue, choose, nonzero
from ..methods.settings import Limits
from ..methods.step_rule import Method
from ..runtime import thresholds
from .system import Sums, System

T = TypeVar("T")

_STEP_TOLERANCE, _FINAL_TOLERANCE = 1e-3, 1e-7  # of an iterative solver


def least_damping(dtype: torch.dtype) -> float:
    """Relative to the diagonal. It outweighs rounding, so that a free gauge leaves the matrix positive definite."""
    return 128 * torch.finfo(dtype).eps


class _SparingOps(TensorOps):
    """A readback costs less than a sparse solve that no graph needs."""

    def __init__(self, dtype: torch.dtype, n: int) -> None:
        super().__init__(dtype)
        self._n = n

    def may_hold(self, condition: EngineValue) -> bool:
        return bool(condition.any())

    def when(self, condition: EngineValue, compute: Callable[[], T]) -> Any:
        if condition.any():
            return compute()
        zero = torch.zeros_like(condition, dtype=self.dtype)
        return Step(zero.expand(self._n, -1), zero, condition)


class _SparseModel:
    """The `LinearModel` of the blocks of JᵀJ, which are left unscaled."""

    def __init__(self, system: System, ops: TensorOps, matrix: Tensor, point: Point) -> None:
        self._system, self._matrix, self._ops, self._dtype = system, matrix, ops, ops.dtype
        self._undamped: Step | None = None
        self._units, self._cosines = (v.T.to(matrix.dtype) for v in (nonzero(ops, point.columns), point.cosines))
        self._least = least_damping(matrix.dtype)

    def _solver(self, weights: Tensor | float, tolerance: float) -> Callable[[Tensor], Tensor]:
        units = self._units
        solve = self._system.structure.solver.factor(self._matrix, weights * units * units)
        return lambda b: solve((b * units)[:, None], tolerance)[:, 0] * units

    def _step(self, z: Tensor) -> Step:
        slope = -(self._cosines * z).sum(1)
        reliable = slope.isfinite() & (slope >= 0)
        z, slope = torch.where(reliable[:, None], z, 0.0), torch.where(reliable, slope, 0.0)
        return Step(z.T.to(self._dtype), slope.to(self._dtype), reliable)

    def damped(self, damping: Tensor, towards: Tensor | None = None) -> Step:
        slight = damping.amax(0) <= self._least
        if slight.all():
            return self.undamped()
        solve = self._solver(damping.T.to(self._units).clamp_min(self._least), _STEP_TOLERANCE)
        step = self._step(solve(-self._cosines))
        return choose(self._ops, slight, self.undamped(), step) if slight.any() else step

    def curvature(self, z: Tensor) -> Tensor:
        step = z.T / self._units
        return (step * self._system.pattern.product(self._matrix, step)).sum(1).to(self._dtype)

    def undamped(self) -> Step:
        if self._undamped is None:
            self._undamped = self._least_damped()
        return self._undamped

    def _least_damped(self) -> Step:
        damping, z = torch.full_like(self._units[:, :1], self._least), torch.zeros_like(self._cosines)
        going = torch.ones_like(z[:, 0], dtype=torch.bool)
        for _ in range(4):
            z = torch.where(going[:, None], self._without_drift(damping, going), z)
            step = self._step(z)
            going = ~step.reliable & self._cosines.isfinite().all(1)
            if not going.any():
                break
            damping = 100 * damping
        # A slope of zero would pass for convergence.
        return step._replace(slope=torch.where(step.reliable, step.slope, torch.nan))

    def _without_drift(self, damping: Tensor, wanted: Tensor) -> Tensor:
        """Along a free gauge the step is rounding divided by the damping. This removes that part, and little else."""
        solve = self._solver(damping, _FINAL_TOLERANCE)
        z = solve(torch.where(wanted[:, None], -self._cosines, 0.0))
        along_gauge = -(self._cosines * z).sum(1, keepdim=True) < 2 * damping * z.square().sum(1, keepdim=True)
        if not along_gauge.any():
            return z
        drift = damping * solve(torch.where(along_gauge, z, 0.0))
        is_rounding = damping * drift.norm(dim=1, keepdim=True) < thresholds.ROUNDING_OF_A_SOLVE(
            torch.finfo(self._dtype).eps
        )
        return torch.where(along_gauge & is_rounding, z - drift, z)


class GraphScheme:
    """A `Scheme` for the eager loop."""

    def __init__(self, system: System, method: Method, limits: Limits) -> None:
        self._system, self.limits, self.state_size = system, limits, system.pattern.size
        self._ops = _SparingOps(system.dtype, system.n)
        make, settings = method._rule()
        rule = method._rule_without_radius() if isinstance(method, LevenbergMarquardt) else make(*settings)
        self._solver = SquaresIteration(self._ops, rule, limits, False, system, watched=False)

    def varied(self, rough: Tensor, resumed: bool) -> GraphScheme:
        return self

    def begin(self, x: Tensor, iterations: Tensor, rows: Tensor, fallback: bool) -> Work:
        return Work(rows, self._solver.begin(x, iterations), ())

    def _point(self, sums: Sums) -> Point:
        diagonal = self._system.pattern.diagonal(sums.matrix)
        point = point_from_sums(TensorOps(diagonal.dtype), sums.squares, diagonal.T, sums.gradient.T)
        return Point(*(value.to(self._ops.dtype) for value in point))

    def step(self, work: Work, fallback: bool, again: bool) -> Work:
        sums = self._system.sums(work.state.trial.T, work.rows)
        matrix = sums.matrix

        def adopt(taken: Tensor, point: Point, held: None) -> _SparseModel:
            nonlocal matrix
            if work.matrix and not taken.all():
                old = work.matrix.value
                matrix = torch.where(taken[:, None], matrix, old) if taken.any() else old
            return _SparseModel(self._system, self._ops, matrix, point)

        # A graph has no QR fallback, so its status is final.
        state = self._solver._replace(orthogonal=True).advance(work.state, self._point(sums), adopt)
        return work._replace(state=state, matrix=ProblemsFirst(matrix))

    def verdict(self) -> FitVerdict:
        system = self._system

        def flat_entries() -> Tensor:
            entries = system.x0.new_zeros(system.n, dtype=torch.bool)
            for array in system.arrays:
                entries.index_fill_(0, array.columns, array.chart.flat)
            return entries

        return FitVerdict(
            system.unobserved,
            lambda x, rows: self._point(system.sums(x, rows)),
            system,
            lambda _: None,
            flat_entries,
            system.x0,
        )
