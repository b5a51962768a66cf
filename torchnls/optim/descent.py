"""The optimizers whose closure gives a loss and its gradient. The steps come from `methods`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..methods.krylov import Product
from ..methods.line_search import LINE_SEARCHES, Armijo, Fixed
from ..methods.minimize.iteration import Finding, Sample, Site, Verdict, resolved_change
from ..methods.ops import is_finite, nonzero
from ..methods.settings import check_choice
from ..runtime import internals, thresholds
from . import checkpoint
from .base import Optimizer
from .run import ClosureError, Run, Stop, Visit

YES, NO = np.True_, np.False_
_NAN = np.float64("nan")
_SUSPICIOUS_TRIES = 6


class _Trial(NamedTuple):
    verdict: Verdict
    visit: Visit
    hidden: Any  # whether rounding hides the change of the loss


class Descent(Optimizer):
    """A search that `max_eval` cuts short goes on in the next `step`, if the closure has not changed."""

    def _method(self, options: dict[str, Any], line_search: Any) -> Any:
        raise NotImplementedError

    def _check(self, options: dict[str, Any]) -> None:
        if options["line_search_fn"] is not None:
            check_choice("line_search_fn", options["line_search_fn"], LINE_SEARCHES, "None")
        self._method(options, "armijo")

    def _default_budget(self, options: dict[str, Any]) -> int:
        return max(int(options["max_iter"]) * 5 // 4, int(options["max_iter"]) + 5)

    def _is_fixed(self, run: Run) -> bool:
        return run.options.get("line_search_fn", "") in (None, "fixed")

    def _stepper(self, run: Run) -> Any:
        search = run.options["line_search_fn"]
        if self._is_fixed(run):
            search = Fixed()
        elif self._progress.get("noise"):
            search = Armijo()  # slopes from different samples bracket nothing
        make, settings = self._method(run.options, search)._rule()
        return make(*settings)._replace(thrifty=True, rate=run.lr, cautious=self._kind in ("LBFGS", "BFGS"))

    def _measured(self, run: Run, returned: Any) -> tuple[Any, Tensor]:
        if returned is None or (isinstance(returned, Tensor) and returned.numel() != 1):
            found = "None" if returned is None else f"a tensor of shape {tuple(returned.shape)}"
            raise ClosureError(f"The closure must return the loss, one number; it returned {found}.")
        if isinstance(returned, Tensor) and returned.device == run.flat.device and returned.is_floating_point():
            loss = run.ops.scalar(returned.detach().to(torch.promote_types(returned.dtype, run.flat.dtype)))
        else:
            loss = np.float64(float(returned.detach() if isinstance(returned, Tensor) else returned))
        gradient = run.flat.flattened([parameter.grad for parameter in run.flat.parameters]).detach()
        return run.averaged(loss, gradient)

    def _start(self, run: Run, returned: Any) -> Any:
        loss, gradient = self._measured(run, returned)
        now = [(p.grad, None if p.grad is None else internals.version_of(p.grad)) for p in self._parameters()]
        untouched = all(a[0] is b[0] and a[1] == b[1] for a, b in zip(now, run.stale, strict=True))
        unset = all(grad is None for grad, _ in now) or (untouched and getattr(returned, "requires_grad", False))
        if unset and math.isfinite(loss):
            raise ClosureError("The closure set no gradient. It must call loss.backward(), or set .grad by hand.")
        run.loss, run.gradient = loss, gradient
        return returned

    def _site(self, run: Run) -> Site:
        held = None if run.box is None else run.box.presses(run.x, run.gradient)
        gradient = run.gradient if held is None else run.gradient.masked_fill(held, 0)
        return Site(run.x, Sample(run.loss, run.gradient, None, None), gradient, held, run.box, _Differences(self, run))

    def _shape(self, run: Run) -> list[Any]:
        """The options that the memory's layout depends on."""
        return [run.options.get(name) for name in ("history_size", "barzilai_borwein")]

    def _resume(self, run: Run, unchanged: bool) -> None:
        progress = self._progress
        if progress.get("noise") or (run.drifted and "noise" not in progress):
            self._measure_noise(run)
        run.stepper = stepper = self._stepper(run)
        if self._memory is None or progress.get("shape") != self._shape(run):
            self._memory, unchanged = stepper.begin(run.ops, torch.zeros_like(run.x)), False
            progress.update(shape=self._shape(run), peak=0.0)
            self._learn_imported(run)
        elif isinstance(self._memory, dict):
            self._memory = checkpoint.unpacked(self._memory, stepper.begin(run.ops, torch.zeros_like(run.x)))
        progress["peak"] = max(progress["peak"], abs(float(run.loss)))
        settings = [run.lr, run.options.get("line_search_fn"), bool(progress.get("noise"))]
        # No secant pair ever spans two calls of `step`, whose closures may see different data.
        outline = _outline(run)
        run.opening = (
            not unchanged
            or (run.box is not None and progress.get("box") != outline)
            or progress.get("settings") != settings
        )
        run.opening = run.opening or not progress.get("open")
        progress.update(settings=settings, box=outline, open=not run.opening)

    def _learn_imported(self, run: Run) -> None:
        """The history of another optimizer, if there is one."""

    def _measure_noise(self, run: Run) -> None:
        """Call the closure again at the same point, to tell a new batch for each step from one for each call."""
        if run.budget < 3:
            return
        run.place(run.x)
        loss, gradient = self._measured(run, run.call())
        spread = list(map(float, (abs(loss - run.loss), run.ops.scalar((gradient - run.gradient).norm()))))
        if not all(map(math.isfinite, spread)):
            return
        real = spread[0] > 64 * run.ops.finfo.eps * abs(run.loss)
        earlier = self._progress.get("noise") or spread
        self._progress["noise"] = (
            [0.7 * old + 0.3 * new for old, new in zip(earlier, spread, strict=True)] if real else None
        )

    def _open(self, run: Run) -> None:
        """Start a new line from the current point."""
        zeros = torch.zeros_like(run.x)
        found = Finding(YES, np.float64(0), zeros, run.gradient, run.gradient)
        self._turn(run, self._memory, found, Verdict(NO, NO, NO))
        self._progress["open"], run.opening = True, False

    def _turn(self, run: Run, memory: Any, found: Finding, verdict: Verdict) -> None:
        self._progress["updating"] = True
        self._memory = run.stepper.propose(run.ops, memory, self._site(run), found, verdict)[2]
        self._progress["updating"] = False

    def _iterate(self, run: Run) -> tuple[Visit | None, bool]:
        progress = self._progress
        while True:
            if run.opening:
                self._open(run)
            verdict, visit, hidden = self._trial(run)
            if verdict.hopeless:
                progress["open"] = False
                raise Stop("stalled")
            if verdict.finished:
                return (visit if verdict.accepted else None), bool(hidden)
            if "noise" not in progress and self._memory.line.bracket.tries >= _SUSPICIOUS_TRIES:
                self._measure_noise(run)
                if progress.get("noise"):
                    run.stepper, run.opening = self._stepper(run), True

    def _trial(self, run: Run) -> _Trial:
        """Try the next point of the line, and go on from there if that ends the search."""
        ops, line, noise = run.ops, self._memory.line, self._progress.get("noise")
        trial = ops.along(run.x, line.bracket.step, line.direction)
        found, visit, hidden = self._tried(run, trial if run.box is None else run.box.snap(ops, run.x, trial))
        (accepted, finished, hopeless), memory = run.stepper.judge(ops, self._memory, found)
        stuck = ~accepted & (visit.stride <= 0)
        finished, hopeless = finished | stuck, hopeless | (stuck & (line.steepest > 0))
        # So small a change of the gradient is mostly noise, and would pass for a huge curvature.
        drowned = finished & (ops.scalar((found.after - found.before).norm()) < 3 * noise[1]) if noise else NO
        accepted, finished, hopeless, drowned = map(_read, (accepted, finished, hopeless & ~drowned, drowned))
        if accepted:
            run.accept(visit)
        if finished and not hopeless:
            self._turn(
                run, memory, found._replace(first=drowned), Verdict(accepted & ~drowned, finished & ~drowned, NO)
            )
        else:
            self._memory = memory
        return _Trial(Verdict(accepted, finished, hopeless), visit, hidden)

    def _tried(self, run: Run, trial: Tensor) -> tuple[Finding, Visit, Any]:
        """Also whether rounding hides the change of the loss."""
        ops, noise, peak = run.ops, self._progress.get("noise"), self._progress["peak"]
        size = ops.peak(trial)
        # The parameters never see NaN or inf. Evaluating x in place of such a trial spares a device a readback.
        finite = is_finite(size)
        placed = run.place(ops.where(finite, trial, run.x))
        loss, gradient = self._measured(run, run.call())
        trial = ops.where(finite, placed, trial)
        moved = trial - run.x
        end_slope, hidden, change = ops.dot(gradient, moved), NO, loss - run.loss
        if ops.may_hold(slight := abs(change) <= 16 * ops.finfo.eps * peak):
            tiny = ops.all(moved.abs() <= thresholds.STEP_UNSEEN_BY_COST(ops.finfo.eps) * run.x.abs())
            inferred = 0.5 * (ops.dot(run.gradient, moved) + end_slope)
            resolved, hidden = resolved_change(ops, run.loss, loss, inferred, tiny, peak)
            change, hidden = ops.where(slight, resolved, change), slight & hidden
        change = ops.where(is_finite(loss) & is_finite(end_slope), change - 2 * noise[0] if noise else change, _NAN)
        visit = Visit(trial, loss, gradient, moved, size, run.slope_at(trial, gradient), ops.peak(moved))
        return Finding(NO, change, moved, run.gradient, gradient), visit, hidden & finite


def _read(flag: Any) -> np.bool_:
    return np.bool_(bool(flag))


def _outline(run: Run) -> list[float] | None:
    return (
        None if run.box is None else list(map(float, [run.ops.sum(side.nan_to_num(0.0, 1.0, 1.0)) for side in run.box]))
    )


class _Differences(NamedTuple):
    """Products with the Hessian, from how the gradient changes. They need nothing more of the closure."""

    optimizer: Descent
    run: Run

    def hessian(self) -> Product:
        run, ops = self.run, self.run.ops
        reach = thresholds.ONE_SIDED_DIFFERENCE(ops.finfo.eps) * nonzero(ops, run.size)

        def product(vector: Tensor) -> Tensor:
            step = reach / ops.peak(vector)
            # Differences of noisy gradients hold no curvature. Without any, the step follows the gradient.
            if not is_finite(step) or run.progress.get("noise"):
                return 0 * vector
            run.place(run.x + step * vector.T)
            return ((self.optimizer._measured(run, run.call())[1] - run.gradient) / step).T

        return product


def group_options(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in arguments.items()
        if name not in ("self", "params", "callback", "distributed", "__class__")
    }
