"""The optimizers whose closure gives a loss and its gradient."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..methods.krylov import Product
from ..methods.line_search import LINE_SEARCHES, Armijo, Fixed, LineSearch, LineSearchName
from ..methods.minimize.along_line import AlongLine
from ..methods.minimize.rule import CostIterate, CostRule, CostStep, CostTrial, Sample, resolved_change
from ..methods.ops import Value, as_float, as_tensor, is_finite, length, nonzero
from ..methods.settings import check_choice
from ..methods.step_rule import Decision, Minimiser
from ..runtime import thresholds
from . import checkpoint
from .base import NO, START, YES, Optimizer
from .ops import scalar
from .parameters import mark_of
from .run import ClosureError, GroupOptions, Run, Visit

_SUSPICIOUS_TRIES = 6  # in one line search, after which the closure is tested for noise


class Descent(Optimizer[CostTrial, CostIterate, CostStep]):
    """A search that `max_eval` cuts short goes on in the next `step`, if the closure has not changed."""

    def _method(self, options: GroupOptions, line_search: LineSearchName | LineSearch) -> Minimiser:
        raise NotImplementedError

    def _check(self, options: GroupOptions) -> None:
        if options["line_search_fn"] is not None:
            check_choice("line_search_fn", options["line_search_fn"], LINE_SEARCHES, "None")
        self._method(options, "armijo")

    def _default_budget(self, options: GroupOptions) -> int:
        return max(int(options["max_iter"]) * 5 // 4, int(options["max_iter"]) + 5)

    def _rule(self, run: Run) -> CostRule[Any]:
        if run.line_rule is None:
            name = run.options["line_search_fn"]
            # Slopes from different samples bracket nothing.
            search = Fixed() if name is None or name == "fixed" else Armijo() if self._kept.get("noise") else name
            make, settings = self._method(run.options, search)._rule()
            rule: AlongLine = make(*settings)
            run.line_rule = rule._replace(
                for_an_optimizer=True, rate=run.lr, torch_first_step=self._kind in ("LBFGS", "BFGS")
            )
        return run.line_rule

    def _loss_and_gradient(self, run: Run, returned: Any) -> tuple[Value, Tensor]:
        """From what the closure has `returned`."""
        if returned is None or (isinstance(returned, Tensor) and returned.numel() != 1):
            found = "None" if returned is None else f"a tensor of shape {tuple(returned.shape)}"
            raise ClosureError(f"The closure must return the loss, one number; it returned {found}.")
        if isinstance(returned, Tensor) and returned.device == run.flat.device and returned.is_floating_point():
            loss = run.ops.scalar(returned.detach().to(torch.promote_types(returned.dtype, run.flat.dtype)))
        else:
            loss = scalar(float(returned.detach() if isinstance(returned, Tensor) else returned))
        gradient = run.flat.flattened([parameter.grad for parameter in run.flat.parameters]).detach()
        return run.averaged(loss, gradient)

    def _gradient_here(self, run: Run) -> Tensor:
        return self._loss_and_gradient(run, run.call())[1]

    def _read_first_call(self, run: Run, returned: object) -> object:
        loss, gradient = self._loss_and_gradient(run, returned)
        marks = list(map(mark_of, self._parameters()))
        unset = not any(marks) or (marks == run.marks and getattr(returned, "requires_grad", False))
        if unset and is_finite(loss):
            raise ClosureError("The closure set no gradient. It must call loss.backward(), or set .grad by hand.")
        run.loss, run.gradient = loss, gradient
        return returned

    def _current_point(self, run: Run) -> CostIterate:
        held = None if run.box is None else run.box.presses(run.x, run.gradient)
        gradient = run.gradient if held is None else run.ops.where(held, 0.0, run.gradient)
        return CostIterate(run.x, _sample(run.loss, run.gradient), gradient, held, run.box, _Differences(self, run))

    def _resume(self, run: Run, unchanged: bool) -> None:
        kept = self._kept
        if kept.get("noise") or (run.drifted and "noise" not in kept):
            self._measure_noise(run)
        shape = [run.options.get("history_size"), run.options.get("barzilai_borwein")]
        if self._rule_state is None or kept.get("shape") != shape:
            self._rule_state, unchanged = self._rule(run).begin(run.ops, torch.zeros_like(run.x), False), False
            kept.update({"shape": shape, "peak": 0.0})
            self._learn_imported(run)
        elif isinstance(self._rule_state, dict):
            fresh = self._rule(run).begin(run.ops, torch.zeros_like(run.x), False)
            self._rule_state = checkpoint.unpacked(self._rule_state, fresh)
        kept["peak"] = max(kept["peak"], abs(as_float(run.loss)))
        settings, box = [run.lr, run.options.get("line_search_fn"), bool(kept.get("noise"))], _checksums_of_bounds(run)
        same = kept.get("settings") == settings and (box is None or kept.get("box") == box)
        kept.update({"settings": settings, "box": box})
        # No secant pair ever spans two calls of `step`, whose closures may see different data.
        if self._must_restart(run, can_resume=unchanged and same and kept.get("open", False)):
            self._restart(run)
        kept["open"] = True

    def _must_restart(self, run: Run, can_resume: bool) -> bool:
        return not can_resume

    def _restart(self, run: Run) -> None:
        """Start the rule at the current point. It keeps its history."""
        start = CostTrial(YES, scalar(0.0), torch.zeros_like(run.x), run.gradient, run.gradient)
        self._rule_state = self._rule(run).update(run.ops, self._rule_state, self._current_point(run), start, START)
        self._kept["first"] = True

    def _learn_imported(self, run: Run) -> None:
        """The history of another optimizer, if there is one."""

    def _measure_noise(self, run: Run) -> None:
        """Call the closure again at the same point, to tell a new batch for each step from one for each call."""
        if run.budget < 3:
            return
        run.place(run.x)
        loss, gradient = self._loss_and_gradient(run, run.call())
        spread = list(map(as_float, (abs(loss - run.loss), run.ops.scalar((gradient - run.gradient).norm()))))
        if not all(map(math.isfinite, spread)):
            return
        real = spread[0] > 64 * run.ops.finfo.eps * abs(run.loss)
        earlier = self._kept.get("noise") or spread
        self._kept["noise"] = (
            [0.7 * old + 0.3 * new for old, new in zip(earlier, spread, strict=True)] if real else None
        )

    def _evaluate(self, run: Run, proposal: CostStep) -> tuple[CostTrial, Visit | None, Value]:
        ops, noise = run.ops, self._kept.get("noise")
        x = ops.along(run.x, 1.0 if proposal.multiple is None else proposal.multiple, proposal.direction)
        x = x if run.box is None else run.box.snap(ops, run.x, x)
        # The parameters never see NaN or inf. Evaluating x in place of such a trial spares a device a readback.
        finite = is_finite(size := ops.max_abs(x))
        placed = run.place(ops.where(finite, x, run.x))
        visit = run.visit(ops.where(finite, placed, x), size, *self._loss_and_gradient(run, run.call()))
        old, new = _sample(run.loss, run.gradient), _sample(visit.loss, visit.gradient)
        change, hidden = resolved_change(ops, old, new, run.x, visit.moved, self._kept["peak"])
        usable = (
            finite
            & is_finite(visit.loss)
            & is_finite(visit.gradient_max if run.box is None else ops.max_abs(visit.gradient))
        )
        change = ops.where(usable, change - 2 * noise[0] if noise else change, math.nan)
        return CostTrial(NO, change, visit.moved, run.gradient, visit.gradient), visit, hidden & finite

    def _review(self, run: Run, decision: Decision, trial: CostTrial, visit: Visit | None) -> tuple[Decision, bool]:
        assert visit is not None
        stuck = ~decision.accepted & (visit.step_max <= 0)
        finished, hopeless = (
            decision.finished | stuck,
            decision.hopeless | (stuck & (self._rule_state.line.steepest > 0)),
        )
        # So small a change of the gradient is mostly noise, and would pass for a huge curvature.
        noise = self._kept.get("noise")
        below_noise = finished & (length(run.ops, trial.after - trial.before) < 3 * noise[1]) if noise else NO
        return decision._replace(finished=finished, hopeless=hopeless & ~below_noise), not below_noise

    def _between_trials(self, run: Run) -> None:
        if "noise" not in self._kept and self._rule_state.line.bracket.tries >= _SUSPICIOUS_TRIES:
            self._measure_noise(run)
            if self._kept.get("noise"):
                run.line_rule = None
                self._restart(run)


def _sample(loss: Value, gradient: Tensor) -> Sample:
    """Without a Hessian there are no units."""
    return Sample(loss, gradient, units=scalar(0.0), terms=scalar(0.0))


def _checksums_of_bounds(run: Run) -> list[float] | None:
    return (
        None if run.box is None else [float(run.ops.sum(as_tensor(side).nan_to_num(0.0, 1.0, 1.0))) for side in run.box]
    )


class _Differences(NamedTuple):
    """Products with the Hessian, by finite differences of the gradient. They need nothing more of the closure."""

    optimizer: Descent
    run: Run

    def hessian(self) -> Product:
        run, ops = self.run, self.run.ops
        reach = thresholds.ONE_SIDED_DIFFERENCE(ops.finfo.eps) * nonzero(ops, run.x_max)

        def product(vector: Tensor) -> Tensor:
            step = float(reach / ops.max_abs(vector))
            # Differences of noisy gradients hold no curvature. Without any, the step follows the gradient.
            if not math.isfinite(step) or run.kept.get("noise"):
                return 0 * vector
            run.place(run.x + step * vector.T)
            return ((self.optimizer._gradient_here(run) - run.gradient) / step).T

        return product


def group_options(arguments: Mapping[str, object]) -> dict[str, object]:
    """Among the `locals()` of a constructor."""
    others = "self", "params", "callback", "distributed", "__class__"
    return {name: value for name, value in arguments.items() if name not in others}
