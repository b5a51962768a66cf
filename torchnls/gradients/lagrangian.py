"""The function that is stationary at a solution, in coordinates w = (δ, λ) around it.

δ is a step from the solution, and λ holds the constraints' multipliers. An unknown that a bound holds
follows the bound and not δ; its entry of δ gets a quadratic of its own, which keeps the Hessian regular.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..derivatives.checked import Derivative
from ..derivatives.compositions import Function, Results
from ..derivatives.second_order import Fault, is_idle
from ..eager.evaluator import Evaluator
from ..eager.linear import summary
from ..eager.ops import box_of
from ..eager.second_derivative import second_derivative_fault, small_step
from ..eager.surface import Surface
from ..methods.linear_model import Point
from ..problem.objective import CONSTRAINTS
from ..runtime import thresholds
from ..runtime.environment import without_derivatives
from ..runtime.wrappers import change_of
from .inverse import Whitening, scale, whiten, with_multipliers


class AtSolution(NamedTuple):
    """Some problems, linearised at their solutions."""

    rows: Tensor
    output: Tensor
    jacobian: Tensor
    whitening: Whitening
    finite: Tensor


class CostDerivatives:
    """Of a function of w and one problem's inputs, for many problems."""

    def __init__(self, cost: Function, n: int, evaluator: Evaluator) -> None:
        def along(u: Tensor, steps: Tensor, w: Tensor, *inputs: Tensor) -> Tensor:
            return cost(w + (steps * u).sum(1), *inputs)

        def magnified(*inputs: Tensor) -> Tensor:
            return cost(*inputs) * self._gain

        # Dividing by the gain makes the tangents of the caller's backward pass small, as `small_tangents` does.
        grows = evaluator.traits.exponentials
        self._gain = (
            2.0 ** round(-math.log2(thresholds.SMALL_TANGENT(torch.finfo(evaluator.problem.dtype).eps))) if grows else 1
        )
        hints = evaluator.hints()._replace(at_answers=True)
        self._gradient = Derivative(magnified if grows else cost, 1, (), n, hints)
        self._hessian = Derivative(along, 2, (), n, hints._replace(small_tangents=grows))

    def cost_and_gradient(self, w: Tensor, inputs: Sequence[Tensor]) -> Results:
        found = self._gradient(w, *inputs)
        return found if self._gain == 1 else tuple(value / self._gain for value in found)

    def hessian_along(self, steps: Tensor, w: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """The Hessian of u ↦ cost(w + steps u) at zero."""
        return self._hessian(torch.zeros_like(w), steps, w, *inputs)[2]


class Lagrangian:
    """Its functions take w and then the tensors of one problem that `inputs` lists."""

    def __init__(self, evaluator: Evaluator, x: Tensor) -> None:
        self._evaluator, self._problem, self._x = evaluator, evaluator.problem, x
        self._objective, self._n = self._problem.objective, self._problem.chart.n
        self._keys = [key for key in self._objective.tensors if key[0] != CONSTRAINTS]
        self._constraints = self._objective.formula.constraints
        self.residual = evaluator.residual(for_jacobian=False, curved=True)
        # −1 on the lower bound, 1 on the upper, 0 if free. `linearise` fills it.
        self._side = None if self._problem.bounds is None else x.new_zeros(len(x), self._n)

    def derivatives(self, exact: bool) -> CostDerivatives:
        """Of the function `exact`, or of `linear`."""
        return CostDerivatives(self.exact if exact else self.linear, self._n + self._constraints, self._evaluator)

    @functools.cached_property
    def _surface(self) -> Surface:
        return Surface(self._evaluator)

    def fault(self, rows: Tensor) -> Fault | None:
        """Why autograd's second derivatives cannot be believed at the solutions `rows`."""
        return second_derivative_fault(self._evaluator, self._x, rows)

    def is_spared(self, fault: Fault, rows: Tensor) -> bool:
        """Whether the curvature that autograd drops has no part in H, so that first derivatives of x are exact."""
        if not fault.functions or self._evaluator.ranks:
            return False
        with without_derivatives():
            for row, w, *inputs in zip(rows.tolist(), self.start(rows), *self.inputs(rows), strict=True):
                step = torch.nn.functional.pad(small_step(self._evaluator, self._x, row), (0, self._constraints))
                cost = functools.partial(self._near, w, inputs)
                if not all(is_idle(cost, step, name) for name in fault.functions):
                    return False
        return True

    def _near(self, w: Tensor, inputs: Sequence[Tensor], change: Tensor) -> Tensor:
        return self.exact(w + change, *inputs)

    def has_derivative(self, rows: Tensor) -> bool:
        """Whether the functions use a tensor that requires grad and that the probe could not see."""
        traits = self._evaluator.traits
        if not (traits.python_read or self._problem.chart.custom):
            return False
        rows = rows if traits.python_read else rows[:1]  # each problem may take a branch of its own
        with torch.enable_grad():
            return any(self.exact(*one).requires_grad for one in zip(self.start(rows), *self.inputs(rows), strict=True))

    def linearise(self, rows: Tensor) -> Iterator[AtSolution]:
        for part, output, derivative in self._evaluator.raw_chunks(self._x[rows], rows):
            own = rows[part]
            at = self._problem.chart.tangent_coordinates(self._x[own])
            if self._problem.scalar:
                sample = self._surface.sample(self._x[own], own, hessian=True)[0]
                whitening, finite = scale(at, sample, self.hold(own)), sample.units.isfinite().all(0)
            else:
                r, jacobian = self._evaluator.pooled(*self._objective.linearised(output, derivative, own))
                held = self.hold(own, summary([(r, jacobian)])) if self._side is not None else None
                jacobian = jacobian if held is None else torch.where(held[:, None], 0.0, jacobian)
                whitening, finite = whiten(at, r, jacobian, held), jacobian.isfinite().all((1, 2))
            # What is left that is not finite belongs to a masked row or a held unknown.
            output, derivative = (value.nan_to_num(0.0, 0.0, 0.0) for value in (output, derivative))
            if self._constraints:
                penalty = self._objective.tensors[CONSTRAINTS, "penalty"][own]
                slopes = penalty[..., None] * derivative[:, -self._constraints :]
                slopes = slopes if self._side is None else slopes * (self._side[own] == 0)[:, None]
                whitening = with_multipliers(whitening, slopes, penalty)
            yield AtSolution(own, output, derivative, whitening, finite)

    def hold(self, rows: Tensor, point: Point | None = None) -> Tensor | None:
        """Note the unknowns that bounds hold: as the solve has left them, or by `point`, or by the cost's gradient."""
        if self._side is None or not (box := box_of(self._problem, rows)):
            return None
        if point is None:
            gradient = self._surface.sample(self._x[rows], rows, hessian=False)[0].gradient
            point = Point(None, gradient.abs(), gradient)
        at = self._problem.chart.tangent_coordinates(self._x[rows]).T
        held, upward = box.holds(at, point), torch.where(box.fixed(), point.cosines < 0, at >= box.upper)
        if active := self._problem.active_set:
            held = torch.where(active.known[rows], active.held[rows].T, held)
        self._side[rows] = (torch.where(upward, 1.0, -1.0).to(at.dtype) * held).T
        return held.T

    def start(self, rows: Tensor) -> Tensor:
        """w at the solution."""
        step = self._x.new_zeros(len(rows), self._n)
        if not self._constraints:
            return step
        penalty, shift = (self._objective.tensors[CONSTRAINTS, name][rows] for name in ("penalty", "shift"))
        return torch.cat([step, penalty * (penalty * shift)], 1)

    def _common(self, rows: Tensor) -> list[Tensor]:
        inputs = list(self._objective.for_cost(rows).values())
        if self._side is not None and self._problem.bounds is not None:
            side, (lower, upper) = self._side[rows], self._problem.bounds.of(rows)
            inputs += [side != 0, change_of(torch.where(side < 0, lower, torch.where(side > 0, upper, 0.0)))]
        return inputs

    def inputs(self, rows: Tensor) -> list[Tensor]:
        """For `exact`."""
        return [*self._common(rows), self._x[rows], *(value[rows] for value in self._problem.data)]

    def linear_inputs(self, rows: Tensor, output: Tensor, jacobian: Tensor) -> list[Tensor]:
        """For `linear`."""
        return [*self._common(rows), output, jacobian]

    def _value(self, w: Tensor, inputs: tuple[Tensor, ...], output_at: Callable[..., Tensor]) -> Tensor:
        count = len(self._keys)
        values, rest = dict(zip(self._keys, inputs, strict=False)), inputs[count:]
        step, extra = w[: self._n] if self._constraints else w, []
        if self._side is not None:
            held, drift, *others = rest
            extra.append(0.5 * torch.where(held, step, 0.0).square().sum())
            step, rest = torch.where(held, drift, step), tuple(others)
        output = output_at(step, *rest)
        if self._constraints:
            extra.append((w[self._n :] * output[-self._constraints :]).sum())
        cost = self._objective.cost_with(output, values)
        return sum(extra, cost)

    def exact(self, w: Tensor, *inputs: Tensor) -> Tensor:
        retract = self._problem.chart.retract
        return self._value(w, inputs, lambda step, x, *data: self.residual(retract(x, step), *data))

    def linear(self, w: Tensor, *inputs: Tensor) -> Tensor:
        """With the function replaced by its linear model. The loss keeps its curvature."""
        return self._value(w, inputs, lambda step, output, jacobian: output + (jacobian * step).sum(1))

    def x_change(self, rows: Tensor, change: Tensor) -> Tensor:
        """What a zero that carries the derivatives of w, and the bounds, make of x."""
        step, chart = change[:, : self._n], self._problem.chart
        if self._side is not None:
            held, drift = self._common(rows)[-2:]
            step = torch.where(held, drift, step)
        return step if chart.flat else change_of(chart.moved(self._x[rows], step))
