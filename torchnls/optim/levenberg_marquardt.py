"""Levenberg–Marquardt as an optimizer."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..derivatives.checked import GraphJacobian
from ..driver.callbacks import Callback
from ..methods.least_squares import levenberg_marquardt
from ..methods.least_squares.rule import SquaresIterate, SquaresTrial, landed
from ..methods.linear_model import ScaledStep
from ..methods.ops import Value, as_tensor, is_finite
from ..methods.step_rule import Decision, is_hidden_by_rounding
from ..methods.stopping.fit import cost_noise, resolution
from ..problem.problem import real_vector
from ..runtime import thresholds
from ..runtime.errors import warn
from ..runtime.internals import pytree
from ..runtime.memory import check_memory
from ..runtime.ranks import Distributed
from . import checkpoint
from .base import NO, START, YES, Optimizer
from .floor import MOST_PROBES
from .linear_model import ClosureModel, linearised
from .ops import scalar
from .run import ClosureError, GroupOptions, Run, Visit

_ELEMENTS_AT_ONCE = 2**16  # of J; the graph's own tensors are as many times larger
_MOST_PASSES = 64  # at once


class LevenbergMarquardt(Optimizer[SquaresTrial, SquaresIterate, ScaledStep]):
    """Minimises ½ Σ r², where the closure returns the residuals r, as a tensor or a pytree, and calls no backward.

    It solves in the smaller of parameter and residual space. `step` returns the loss from before it. Under
    `torch.distributed` the loss is summed over the ranks. The other arguments are as for `LBFGS`.

    Args:
        lr: What every step is multiplied by.
        max_eval: Default `max_iter` + 7: the start, and up to six calls to tell an optimum from a stall.
        damping: The first damping, relative to the diagonal of JᵀJ.
        scaling: `"jacobian"` for parameters in any units, or `"identity"`, which suits a network's weights.
        jacobian: A function without arguments that returns J at the current parameters, with a column for each of
            their entries in order. The default takes a backward pass for each row or column.
    """

    _kind, _takes_bounds = "LevenbergMarquardt", True

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        damping: float = 1e-3,
        scaling: levenberg_marquardt.Scaling = "jacobian",
        jacobian: Callable[[], Tensor] | None = None,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        self.jacobian = jacobian
        options = {"lr": lr, "max_iter": max_iter, "max_eval": max_eval, "damping": damping, "scaling": scaling}
        options |= {"tolerance_grad": tolerance_grad, "tolerance_change": tolerance_change}
        super().__init__(params, {**options, "bounds": bounds}, callback, distributed)

    @functools.cached_property
    def _differentiate(self) -> GraphJacobian:
        return GraphJacobian()

    def _check(self, options: GroupOptions) -> None:
        levenberg_marquardt.LevenbergMarquardt(options["damping"], options["scaling"])

    def _rule(self, run: Run) -> levenberg_marquardt.DampingRule:
        method = levenberg_marquardt.LevenbergMarquardt(run.options["damping"], run.options["scaling"])
        return levenberg_marquardt.DampingRule(*map(scalar, method._rule_without_radius()))

    def _default_budget(self, options: GroupOptions) -> int:
        return int(options["max_iter"]) + 1 + MOST_PROBES

    def _residual(self, run: Run, returned: object) -> tuple[Tensor, Value]:
        """This rank's residuals, and the loss of all."""
        leaves = pytree.tree_leaves(returned)
        if not leaves or not all(isinstance(leaf, Tensor) for leaf in leaves):
            raise ClosureError(
                f"The closure must return the residuals, as tensors; it returned {type(returned).__name__}."
            )
        with torch.enable_grad():
            r = torch.cat([real_vector(leaf).to(run.flat.dtype) for leaf in leaves])
        if not (len(r) or run.ranks):
            raise ClosureError("The closure returned no residuals: all its tensors are empty.")
        if r.device != run.flat.device:
            raise ValueError(f"The closure's residuals are on {r.device}, and the parameters on {run.flat.device}.")
        return r, run.total(0.5 * run.ops.sum(r.detach().square()))

    def _read_first_call(self, run: Run, returned: object) -> object:
        r, loss = self._residual(run, returned)
        if not r.requires_grad and self.jacobian is None and is_finite(loss):
            raise ClosureError("The residuals that the closure returns must depend on the parameters through autograd.")
        if len(r) == 1 and run.flat.n > 1 and isinstance(returned, Tensor) and returned.ndim == 0:
            warn("LevenbergMarquardt got one number from the closure. It needs the residuals, and not the loss.")
        run.model = self._linearised(run, r, loss)
        run.loss, run.gradient = loss, run.model.gradient
        return run.x.new_ones(()) * loss

    def _gradient_here(self, run: Run) -> Tensor:
        r, loss = self._residual(run, run.call())
        return self._linearised(run, r, loss).gradient if is_finite(loss) else torch.full_like(run.x, math.nan)

    def _linearised(self, run: Run, r: Tensor, loss: Value) -> ClosureModel:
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
        held = None if run.box is None else functools.partial(run.box.presses, run.flat.read())
        return linearised(run.ops, r.detach(), jacobian.detach().to(r), run.ops.sqrt(2 * loss), run.ranks, held)

    def _resume(self, run: Run, unchanged: bool) -> None:
        ops, rule, state = run.ops, self._rule(run), self._rule_state
        fresh = rule.begin(ops, torch.zeros_like(run.x), resumed=False)
        self._kept["first"] = state is None or self._kept["first"]
        state = checkpoint.unpacked(state, fresh) if isinstance(state, dict) else state or fresh
        if not unchanged or run.resets_damping:
            # Rounding at the end of one batch, or a closure that has failed, says nothing about the next.
            state = state._replace(damping=ops.minimum(state.damping, thresholds.CARRIED_DAMPING(ops.finfo.eps)))
            start = SquaresTrial(YES, *[scalar(0.0)] * 5)
            state = rule.update(ops, state, self._current_point(run), start, START)
        self._rule_state = state

    def _current_point(self, run: Run) -> SquaresIterate:
        assert run.model is not None
        return SquaresIterate(run.x, run.model.point, run.model)

    def _evaluate(self, run: Run, proposal: ScaledStep) -> tuple[SquaresTrial, Visit | None, Value]:
        ops, iterate = run.ops, self._current_point(run)
        if run.lr != 1:
            z, slope = run.lr * proposal.z, run.lr * proposal.slope
            proposal = proposal._replace(z=z, slope=slope, predicted=2 * slope - iterate.model.curvature(z))
        unused = scalar(0.0)  # by this rule
        proposal, x = landed(ops, run.box, iterate, proposal)
        trial, size = (
            SquaresTrial(NO, scalar(math.nan), proposal.predicted, proposal.slope, unused, unused),
            ops.max_abs(x),
        )
        if not (proposal.slope > 0) & is_finite(size):
            return trial, None, NO
        x = run.place(as_tensor(x))
        if not ops.max_abs(x - run.x) > 0:
            raise self._stop_for_no_progress(run)
        r, loss = self._residual(run, run.call())
        decrease, noise = 1 - loss / run.loss, cost_noise(ops, resolution(ops, run.x, iterate.point))
        hidden = is_hidden_by_rounding(decrease, proposal.predicted, noise)
        if not (decrease > 0) | hidden:  # J is not worth taking
            return trial._replace(decrease=decrease), run.visit(x, size, loss, run.gradient), NO
        model = self._linearised(run, r, loss)
        visit = run.visit(x, size, loss, model.gradient, model)
        inferred = -ops.dot(run.gradient + model.gradient, visit.moved) / (2 * run.loss)
        return trial._replace(decrease=ops.where(hidden | ~is_finite(inferred), inferred, decrease)), visit, hidden

    def _review(self, run: Run, decision: Decision, trial: SquaresTrial, visit: Visit | None) -> tuple[Decision, bool]:
        run.statistics["gain_ratio"] = trial.decrease / trial.predicted
        hopeless = self._rule_state.damping > thresholds.MOST_DAMPING(run.ops.finfo.eps) if visit is None else NO
        return decision._replace(accepted=decision.accepted & is_finite(trial.decrease), hopeless=hopeless), True


def _jacobian(run: Run, r: Tensor, differentiate: GraphJacobian) -> Tensor:
    flat = run.flat

    def pullback(weights: Tensor, graph: bool) -> Tensor:
        parts = torch.autograd.grad(r, flat.parameters, weights[0], True, graph, allow_unused=True)
        return flat.concatenated(parts)[None]

    try:
        return differentiate(
            pullback, r, flat.n, run.nodes, at_once=max(1, min(_MOST_PASSES, _ELEMENTS_AT_ONCE // max(len(r), 1)))
        )
    except RuntimeError as error:
        if "second time" not in str(error):
            raise
        raise ClosureError(
            "The closure of LevenbergMarquardt must return the residuals without calling backward()."
        ) from None
