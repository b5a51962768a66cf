"""Levenberg–Marquardt as an optimizer."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..derivatives.checked import GraphJacobian
from ..driver.callbacks import Callback
from ..methods.least_squares import levenberg_marquardt
from ..methods.least_squares.stopping import cost_noise, resolution
from ..methods.linear_model import Point, Step, step_in_x
from ..methods.ops import is_finite
from ..methods.step_rule import Evidence, Proposal, Trial
from ..problem.problem import real_vector
from ..runtime import thresholds
from ..runtime.errors import warn
from ..runtime.internals import pytree
from ..runtime.memory import check_memory
from . import checkpoint
from .base import Optimizer
from .ops import SingleOps
from .run import ClosureError, Run, Stop, Visit

_ELEMENTS_AT_ONCE = 2**16  # of J; the graph's own tensors are as many times larger
_MOST_PASSES = 64  # at once


class LevenbergMarquardt(Optimizer):
    """Minimises ½ Σ r², where the closure returns the residuals r, as a tensor or a pytree, and calls no backward.

    It solves in the smaller of parameter and residual space. `step` returns the loss from before it. Under
    `torch.distributed` the loss is summed over the ranks. The other arguments are as for `LBFGS`.

    Args:
        lr: What every step is multiplied by.
        max_eval: Default `max_iter` + 1, which never binds.
        damping: The first damping, relative to the diagonal of JᵀJ.
        scaling: `"jacobian"` for parameters in any units, or `"identity"`, which suits a network's weights.
        jacobian: A function without arguments that returns J at the current parameters, with a column for each of
            their entries in order. The default takes a backward pass for each row or column.
    """

    _kind, _takes_bounds = "LevenbergMarquardt", True

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        damping: float = 1e-3,
        scaling: str = "jacobian",
        jacobian: Callable[[], Tensor] | None = None,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        self.jacobian = jacobian
        defaults: dict[str, Any] = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_eval,
            "damping": damping,
            "scaling": scaling,
        }
        defaults |= {"tolerance_grad": tolerance_grad, "tolerance_change": tolerance_change, "bounds": bounds}
        super().__init__(params, defaults, callback, distributed)

    @functools.cached_property
    def _differentiate(self) -> GraphJacobian:
        return GraphJacobian()

    def _rule(self, options: dict[str, Any]) -> Any:
        make, settings = levenberg_marquardt.LevenbergMarquardt(options["damping"], options["scaling"])._rule()
        return make(*settings)

    def _check(self, options: dict[str, Any]) -> None:
        self._rule(options)

    def _default_budget(self, options: dict[str, Any]) -> int:
        return int(options["max_iter"]) + 1

    def _residual(self, run: Run, returned: Any) -> tuple[Tensor, Any]:
        """This rank's residuals, and the loss of all."""
        leaves = pytree.tree_leaves(returned)
        if not leaves or not all(isinstance(leaf, Tensor) for leaf in leaves):
            raise ClosureError(
                f"The closure must return the residuals, as tensors; it returned {type(returned).__name__}."
            )
        with torch.enable_grad():
            r = torch.cat([real_vector(leaf).to(run.flat.dtype) for leaf in leaves])
        if r.device != run.flat.device:
            raise ValueError(f"The closure's residuals are on {r.device}, and the parameters on {run.flat.device}.")
        return r, run.total(0.5 * run.ops.sum(r.detach().square()))

    def _start(self, run: Run, returned: Any) -> Any:
        r, loss = self._residual(run, returned)
        if not r.requires_grad and self.jacobian is None and math.isfinite(loss):
            raise ClosureError("The residuals that the closure returns must depend on the parameters through autograd.")
        if len(r) == 1 and run.flat.n > 1 and isinstance(returned, Tensor) and returned.ndim == 0:
            warn("LevenbergMarquardt got one number from the closure. It needs the residuals, and not the loss.")
        run.model = self._linearised(run, r, loss)
        run.loss, run.gradient = loss, run.model.gradient
        return run.x.new_ones(()) * loss

    def _linearised(self, run: Run, r: Tensor, loss: Any) -> _Model:
        n = run.flat.n
        what = f"For {n:,} parameters and {len(r):,} residuals, LevenbergMarquardt's dense matrices"
        check_memory(what, 3 * n * len(r) + 3 * min(n, len(r)) ** 2, r, "Use LBFGS, or fewer residuals in a step.")
        if not is_finite(loss) or not (r.requires_grad or self.jacobian):
            jacobian = r.new_zeros(len(r), n)
        elif self.jacobian is None:
            jacobian = _jacobian(run, r, self._differentiate)
        else:
            with torch.enable_grad(), run.as_the_user_had_it():
                jacobian = self.jacobian()
            if not isinstance(jacobian, Tensor) or jacobian.shape != (len(r), n):
                raise ClosureError(
                    f"jacobian must return a tensor of shape {(len(r), n)}; got {getattr(jacobian, 'shape', jacobian)}."
                )
        return _model(run, r.detach(), jacobian.detach().to(r), run.ops.sqrt(2 * loss))

    def _resume(self, run: Run, unchanged: bool) -> None:
        rule = self._rule(run.options)
        fresh = rule.begin(run.ops, torch.zeros_like(run.x), resumed=False)
        self._progress["first"] = self._memory is None or self._progress["first"]
        self._memory = (
            checkpoint.unpacked(self._memory, fresh) if isinstance(self._memory, dict) else self._memory or fresh
        )
        if not unchanged or run.after_failure:
            # Rounding at the end of one batch, or a closure that has failed, says nothing about the next.
            damping = run.ops.minimum(self._memory.damping, thresholds.CARRIED_DAMPING(run.ops.finfo.eps))
            zero = np.float64(0)
            start = Trial(np.True_, np.False_, zero, zero, None)
            self._memory = rule.learn(run.ops, self._memory._replace(damping=damping), start, run.x, run.model.point)

    def _iterate(self, run: Run) -> tuple[Visit | None, bool]:
        ops, rule, model = run.ops, self._rule(run.options), run.model
        point = model.point
        proposal = rule.propose(ops, self._memory, run.x, point, model, None, np.bool_(self._progress["first"]))
        if run.lr != 1:
            slope = run.lr * proposal.slope
            z = run.lr * proposal.z
            proposal = proposal._replace(z=z, slope=slope, predicted=2 * slope - model.curvature(z))
        if run.box is None:
            trial = run.x + step_in_x(ops, point, proposal.z)
        else:
            proposal, trial = run.box.confine(ops, run.x, point, model, proposal)

        decrease, hidden, visit, found = self._tried(run, trial, proposal)
        accepted, memory = rule.judge(ops, self._memory, Evidence(decrease, proposal.predicted, proposal.slope, None))
        accepted = np.bool_(bool(accepted & is_finite(decrease)))
        if visit and visit.stride <= 0:
            raise Stop("tolerance_change")
        if not (visit and is_finite(visit.stride)) and self._memory.damping > thresholds.MOST_DAMPING(ops.finfo.eps):
            raise Stop("stalled")
        if accepted:
            assert visit is not None
            run.accept(visit)
            run.model = found
        run.readings["gain_ratio"] = decrease / proposal.predicted
        verdict = Trial(np.False_, accepted, decrease, proposal.predicted, None)
        self._memory, self._progress["first"] = rule.learn(ops, memory, verdict, run.x, run.model.point), False
        return (visit if accepted else None), bool(hidden)

    def _tried(self, run: Run, trial: Tensor, proposal: Proposal) -> tuple[Any, Any, Visit | None, _Model]:
        """The share by which the loss falls; whether rounding hides that; the point; and the model there."""
        ops, model, size = run.ops, run.model, run.ops.peak(trial)
        if not (proposal.slope > 0) & is_finite(size):
            return np.float64("nan"), False, None, model
        trial = run.place(trial)
        moved = trial - run.x
        if not (stride := ops.peak(moved)) > 0:
            raise Stop("tolerance_change")
        r, loss = self._residual(run, run.call())
        decrease, noise = 1 - loss / run.loss, cost_noise(ops, resolution(ops, run.x, model.point))
        hidden = (abs(decrease) <= noise) & (proposal.predicted <= noise)
        if (decrease > 0) | hidden:
            model = self._linearised(run, r, loss)
            inferred = -ops.dot(run.gradient + model.gradient, moved) / (2 * run.loss)
            decrease = ops.where(hidden | ~is_finite(inferred), inferred, decrease)
        visit = Visit(trial, loss, model.gradient, moved, size, run.slope_at(trial, model.gradient), stride)
        return decrease, hidden, visit, model


def _jacobian(run: Run, r: Tensor, differentiate: GraphJacobian) -> Tensor:
    flat = run.flat

    def pullback(weights: Tensor, graph: bool) -> Tensor:
        parts = torch.autograd.grad(r, flat.parameters, weights[0], True, graph, allow_unused=True)
        return flat.concatenated(parts)[None]

    try:
        return differentiate(
            pullback, r, flat.n, run.nodes, at_once=max(1, min(_MOST_PASSES, _ELEMENTS_AT_ONCE // len(r)))
        )
    except RuntimeError as error:
        if "second time" not in str(error):
            raise
        raise ClosureError(
            "The closure of LevenbergMarquardt must return the residuals without calling backward()."
        ) from None


class _Model(NamedTuple):
    """A `LinearModel` from the scaled JᵀJ, or, with fewer residuals than unknowns, from the scaled J and r."""

    ops: SingleOps
    point: Point
    gradient: Tensor
    gram: Tensor | None
    rows: Tensor | None
    r: Tensor | None

    def curvature(self, z: Tensor) -> Any:
        return self.ops.sum(z * (self.gram @ z) if self.rows is None else (self.rows @ z).square())  # type: ignore[operator]

    def damped(self, weights: Tensor, pull: Tensor | None = None) -> Step:
        if self.rows is None or self.r is None:
            assert self.gram is not None
            factor, failed = torch.linalg.cholesky_ex(self.gram + torch.diag(weights[:, 0]))
            z = torch.cholesky_solve(-self.point.cosines if pull is None else weights * pull, factor)
        else:
            # (JᵀJ + W)⁻¹Jᵀ = W⁻¹Jᵀ(J W⁻¹Jᵀ + I)⁻¹
            eased = self.rows / weights.T
            matrix = eased @ self.rows.T
            matrix.diagonal().add_(1)
            factor, failed = torch.linalg.cholesky_ex(matrix)
            z = -eased.T @ torch.cholesky_solve(self.r if pull is None else self.rows @ pull, factor)
            z = z if pull is None else z + pull
        slope = -self.ops.sum(self.point.cosines * z)
        reliable = self.ops.scalar(failed == 0) & is_finite(slope)
        return Step(self.ops.where(reliable, z, torch.zeros_like(z)), slope, reliable)


def _model(run: Run, r: Tensor, jacobian: Tensor, norm: Any) -> _Model:
    ranks, n = run.ranks, jacobian.shape[1]
    lengths = [int(length) for length in ranks.exchange(len(r))[0]] if ranks else [len(r)]
    wide = sum(lengths) < n
    if ranks and wide:
        both = torch.nn.functional.pad(torch.cat([jacobian, r[:, None]], 1), (0, 0, 0, max(lengths) - len(r)))
        both = torch.cat([part[:length] for part, length in zip(ranks.gathered(both), lengths, strict=True)])
        jacobian, r = both[:, :n], both[:, n]
    gradient, gram = jacobian.T @ r[:, None], None if wide else jacobian.T @ jacobian
    if ranks and gram is not None:
        gradient, gram = ranks.total(gradient), ranks.total(gram)
    columns = (jacobian.square().sum(0) if gram is None else gram.diagonal()).sqrt()[:, None]
    inverse = torch.where(columns > 0, 1 / columns, 0.0)
    if run.box is not None:
        inverse = inverse.masked_fill(run.box.presses(run.flat.read(), gradient), 0)
    point = Point(norm, columns, gradient * inverse / norm)
    if gram is None:
        return _Model(run.ops, point, gradient, None, jacobian * inverse.T, r[:, None] / norm)
    return _Model(run.ops, point, gradient, gram * inverse * inverse.T, None, None)
