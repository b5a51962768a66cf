"""The optimizers whose closure gives a loss and its gradient. The steps come from `methods`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..callbacks import Callback
from ..methods import bfgs, first_order, lbfgs
from ..methods.along_line import Lesson
from ..methods.descent import Finding, Sample, Site, Verdict, resolved_change
from ..methods.krylov import Product
from ..methods.line_search import LINE_SEARCHES, Armijo, Fixed
from ..methods.newton_krylov import Steihaug
from ..methods.settings import check_choice, check_count
from ..methods.trust_region import TrustRegion
from . import checkpoint
from .base import ClosureError, Optimizer, Run, Stop
from .parameters import real_size

_YES, _NO = np.True_, np.False_
_SUSPICIOUS_TRIES = 6


class _Descent(Optimizer):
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

    def _measured(self, run: Run, returned: Any) -> tuple[np.float64, Tensor]:
        if returned is None or (isinstance(returned, Tensor) and returned.numel() != 1):
            found = "None" if returned is None else f"a tensor of shape {tuple(returned.shape)}"
            raise ClosureError(f"The closure must return the loss, one number; it returned {found}.")
        loss = float(returned.detach() if isinstance(returned, Tensor) else returned)
        gradient = run.flat.flattened([parameter.grad for parameter in run.flat.parameters]).detach()
        if run.ranks:
            losses, same = run.agree(loss, gradient)
            # DistributedDataParallel has averaged the gradients already.
            loss, gradient = sum(losses) / len(losses), gradient if same else run.ranks.total(gradient) / len(losses)
        return np.float64(loss), gradient

    def _start(self, run: Run, returned: Any) -> Any:
        loss, gradient = self._measured(run, returned)
        now = [(p.grad, None if p.grad is None else p.grad._version) for p in self._parameters()]
        untouched = all(a[0] is b[0] and a[1] == b[1] for a, b in zip(now, run.stale, strict=True))
        if math.isfinite(loss) and (
            all(grad is None for grad, _ in now) or (untouched and getattr(returned, "requires_grad", False))
        ):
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
        run.opening = (
            not unchanged
            or (run.box is not None and progress.get("box") != _outline(run))
            or progress.get("settings") != settings
        )
        run.opening = run.opening or not progress.get("open")
        progress.update(settings=settings, box=_outline(run), open=not run.opening)

    def _learn_imported(self, run: Run) -> None:
        """The history of another optimizer, if there is one."""

    def _measure_noise(self, run: Run) -> None:
        """Call the closure again at the same point, to tell a new batch for each step from one for each call."""
        if run.budget < 3:
            return
        run.place(run.x)
        loss, gradient = self._measured(run, run.call())
        spread = [abs(float(loss - run.loss)), float((gradient - run.gradient).norm())]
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
        found = Finding(_YES, np.float64(0), zeros, run.gradient, run.gradient)
        self._turn(run, self._memory, found, Verdict(_NO, _NO, _NO))
        self._progress["open"], run.opening = True, False

    def _turn(self, run: Run, memory: Any, found: Finding, verdict: Verdict) -> None:
        self._progress["updating"] = True
        self._memory = run.stepper.propose(run.ops, memory, self._site(run), found, verdict)[2]
        self._progress["updating"] = False

    def _trial(self, run: Run) -> Tensor:
        line = self._memory.line
        return torch.add(run.x, line.direction, alpha=min(float(line.bracket.step), run.ops.finfo.max))

    def _iterate(self, run: Run) -> tuple[Tensor | None, bool]:
        ops, progress = run.ops, self._progress
        while True:
            if run.opening:
                self._open(run)
            trial = self._trial(run)
            trial = trial if run.box is None else run.box.snap(ops, run.x, trial)
            found, loss, trial, hidden = self._tried(run, trial)
            verdict, memory = run.stepper.judge(ops, self._memory, found)
            if verdict.accepted:
                run.x, run.loss, run.gradient, run.displaced = trial, loss, found.after, False
            elif found.moved is not None and not found.moved.any():
                verdict = Verdict(_NO, _YES, np.bool_(self._is_last_resort()))
            if verdict.finished:
                self._conclude(run, memory, found, verdict)
                return (found.moved if verdict.accepted else None), bool(hidden)
            self._memory = memory
            if "noise" not in progress and memory.line.bracket.tries >= _SUSPICIOUS_TRIES:
                self._measure_noise(run)
                if progress.get("noise"):
                    run.stepper, run.opening = self._stepper(run), True

    def _is_last_resort(self) -> bool:
        return bool(self._memory.line.steepest)

    def _tried(self, run: Run, trial: Tensor) -> tuple[Finding, np.float64, Tensor, Any]:
        ops, noise = run.ops, self._progress.get("noise")
        size = ops.peak(trial)
        if not math.isfinite(size):  # the parameters never see it
            return Finding(_NO, np.float64("nan"), trial, run.gradient, run.gradient), np.float64("nan"), trial, _NO
        trial = run.place(trial)
        loss, gradient = self._measured(run, run.call())
        moved = trial - run.x
        end_slope = ops.dot(gradient, moved)
        hidden, change = _NO, loss - run.loss
        if abs(change) <= 16 * ops.finfo.eps * self._progress["peak"]:
            tiny = ops.all(moved.abs() <= ops.finfo.eps**0.5 * run.x.abs()) if abs(change) > 0 else _YES
            inferred = 0.5 * (ops.dot(run.gradient, moved) + end_slope)
            change, hidden = resolved_change(ops, run.loss, loss, inferred, tiny, self._progress["peak"])
        change = change - 2 * noise[0] if noise else change
        usable = math.isfinite(loss) and math.isfinite(end_slope)
        return Finding(_NO, change if usable else np.float64("nan"), moved, run.gradient, gradient), loss, trial, hidden

    def _conclude(self, run: Run, memory: Any, found: Finding, verdict: Verdict) -> None:
        noise = self._progress.get("noise")
        if noise and (found.after - found.before).norm() < 3 * noise[1]:
            # So small a change of the gradient is mostly noise, and would pass for a huge curvature.
            found, verdict = found._replace(first=_YES), Verdict(_NO, _NO, _NO)
        if verdict.hopeless:
            self._memory, self._progress["open"] = memory, False
            raise Stop("stalled")
        self._turn(run, memory, found, verdict)


def _outline(run: Run) -> list[float] | None:
    return None if run.box is None else [float(side.nan_to_num(0.0, 1.0, 1.0).sum()) for side in run.box]


class _Differences(NamedTuple):
    """Products with the Hessian, from how the gradient changes. They need nothing more of the closure."""

    optimizer: _Descent
    run: Run

    def hessian(self) -> Product:
        run = self.run
        reach = run.ops.finfo.eps**0.5 * (run.ops.peak(run.x) or 1.0)

        def product(vector: Tensor) -> Tensor:
            step = reach / run.ops.peak(vector)
            # Differences of noisy gradients hold no curvature. Without any, the step follows the gradient.
            if not math.isfinite(step) or run.progress.get("noise"):
                return 0 * vector
            run.place(run.x + step * vector.T)
            return ((self.optimizer._measured(run, run.call())[1] - run.gradient) / step).T

        return product


def _group_options(arguments: dict[str, Any]) -> dict[str, Any]:
    return {
        name: value
        for name, value in arguments.items()
        if name not in ("self", "params", "callback", "distributed", "__class__")
    }


class LBFGS(_Descent):
    """L-BFGS with the arguments of `torch.optim.LBFGS`, and a line search by default.

    Args:
        params: Parameters, or groups of them. All are solved for jointly; only `bounds` may differ by group.
        lr: The multiple of the direction to try first, or to take if there is no line search.
        max_iter: The most iterations in one `step`.
        max_eval: The most calls of the closure in one `step`: a hard limit. Default 1.25 · `max_iter`, and at
            least `max_iter` + 5.
        tolerance_grad: Stop when no entry of the gradient is larger. Default: when it is zero.
        tolerance_change: Stop when the loss, or every parameter, changes by less. Default: when only rounding is
            left, at any scale of the loss.
        history_size: How many steps to remember, at two vectors each.
        line_search_fn: `"strong_wolfe"`, `"hager_zhang"`, `"armijo"`, `"exact"`, or None for none.
        bounds: `(lower, upper)`. Each is None, a number, a tensor that broadcasts to each parameter, or a list with
            one of these for each. The method is then L-BFGS-B.
        callback: Called with an `Iterate` after each iteration. Returning True ends the `step`.
        distributed: By default the loss is averaged over the ranks if `torch.distributed` is initialised. Or
            False, or a process group.
    """

    _kind, _takes_bounds = "LBFGS", True

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: str | None = "strong_wolfe",
        *,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, _group_options(locals()), callback, distributed)

    def _method(self, options: dict[str, Any], line_search: Any) -> Any:
        check_count("history_size", options["history_size"])
        return lbfgs.LBFGS(line_search, options["history_size"])

    def _imported(
        self, state: dict[Any, Any], parameters: list[Tensor], groups: list[dict[str, Any]]
    ) -> dict[str, Any]:
        if "history_size" not in groups[0]:
            return super()._imported(state, parameters, groups)
        theirs, sizes = state.get(parameters[0], {}), [real_size(parameter) for parameter in parameters]
        saved = {"version": checkpoint.VERSION, "kind": self._kind, "sizes": sizes, "memory": None, "stop_reason": None}
        saved |= {"iterations": theirs.get("n_iter", 0), "evaluations": theirs.get("func_evals", 0), "loss": None}
        if theirs.get("d") is not None:
            if theirs["d"].numel() != sum(sizes):
                raise ValueError(
                    f"This state_dict is for {theirs['d'].numel()} numbers, and the parameters have {sum(sizes)}."
                )
            # torch forms the pair of its last step when the next begins.
            saved["imported"] = {
                "steps": [*theirs["old_stps"], theirs["d"] * theirs["t"]],
                "turns": theirs["old_dirs"],
                "gradient": theirs["prev_flat_grad"],
            }
        return saved

    def _learn_imported(self, run: Run) -> None:
        if not (imported := self._progress.pop("imported", None)):
            return
        sizes = [real_size(parameter) for parameter in self._parameters()]

        def own(vector: Tensor) -> Tensor:
            parts = vector.split(sizes)
            return torch.cat([parts[index] for index in self._progress["free"]]).to(run.x)[:, None]

        history, zeros = self._memory.history, torch.zeros_like(run.x)
        turns = [*map(own, imported["turns"]), run.gradient - own(imported["gradient"])]
        for step, turn in zip(map(own, imported["steps"]), turns, strict=True):
            for taken, after in ((_NO, zeros), (_YES, turn)):  # from a gradient of zero to one of y
                history = run.stepper.direction.learn(
                    run.ops, history, Lesson(taken, _NO, step, zeros, after, 0.0, 1.0)
                )
        self._memory = self._memory._replace(history=history, gauge=np.float64(1))


class BFGS(_Descent):
    """BFGS with a dense inverse Hessian of n² numbers. The other arguments are as for `LBFGS`.

    Args:
        self_scaling: Enlarge the whole matrix whenever a step shows it to be too small. On physics-informed
            networks this gains orders of magnitude.
    """

    _kind = "BFGS"

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: str | None = "strong_wolfe",
        *,
        self_scaling: bool = False,
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, _group_options(locals()), callback, distributed)

    def _method(self, options: dict[str, Any], line_search: Any) -> Any:
        return bfgs.BFGS(line_search, bool(options["self_scaling"]))

    def _check(self, options: dict[str, Any]) -> None:
        super()._check(options)
        if free := [parameter for parameter in self._parameters() if parameter.requires_grad]:
            bfgs.check_size(
                sum(map(real_size, free)), max(4, *(p.dtype.to_real().itemsize for p in free)), free[0].device, "LBFGS"
            )


class NonlinearCG(_Descent):
    """Nonlinear conjugate gradients, in the memory of a few vectors. The other arguments are as for `LBFGS`.

    Args:
        max_eval: Default 4 · `max_iter` + 5.
        beta: `"polak_ribiere"`, `"hager_zhang"`, `"fletcher_reeves"`, `"hestenes_stiefel"` or `"dai_yuan"`.
    """

    _kind = "NonlinearCG"

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: str | None = "strong_wolfe",
        *,
        beta: str = "polak_ribiere",
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, _group_options(locals()), callback, distributed)

    def _method(self, options: dict[str, Any], line_search: Any) -> Any:
        return first_order.NonlinearCG(line_search, options["beta"])

    def _default_budget(self, options: dict[str, Any]) -> int:
        return 4 * int(options["max_iter"]) + 5


class GradientDescent(_Descent):
    """Steps along the negative gradient. The other arguments are as for `LBFGS`.

    Args:
        max_eval: Default 4 · `max_iter` + 5.
        barzilai_borwein: Take Barzilai–Borwein steps, which may raise the loss for a while.
    """

    _kind, _takes_bounds = "GradientDescent", True

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: str | None = "armijo",
        *,
        barzilai_borwein: bool = False,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, _group_options(locals()), callback, distributed)

    def _method(self, options: dict[str, Any], line_search: Any) -> Any:
        return (first_order.BarzilaiBorwein if options["barzilai_borwein"] else first_order.GradientDescent)(
            line_search
        )

    _default_budget = NonlinearCG._default_budget


class NewtonCG(_Descent):
    """Newton steps by conjugate gradients within a trust region. The other arguments are as for `LBFGS`.

    Each product with the Hessian is a difference of gradients, and so one call of the usual closure.

    Args:
        lr: The first radius, relative to the parameters.
        max_eval: Default: as many as `max_iter` iterations can take.
        max_cg: The most products in one iteration.
    """

    _kind = "NewtonCG"

    def __init__(
        self,
        params: Any,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        max_cg: int = 50,
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Any = None,
    ) -> None:
        super().__init__(params, _group_options(locals()), callback, distributed)

    def _check(self, options: dict[str, Any]) -> None:
        check_count("max_cg", options["max_cg"])

    def _default_budget(self, options: dict[str, Any]) -> int:
        return int(options["max_iter"] * (options["max_cg"] + 1)) + 2

    def _stepper(self, run: Run) -> Any:
        return TrustRegion(Steihaug(max(1, min(int(run.options["max_cg"]), run.budget - 1))), run.lr)

    def _iterate(self, run: Run) -> tuple[Tensor | None, bool]:
        """The products are calls of the closure, so a step is worked out only when it is about to be tried."""
        stepper, memory = self._stepper(run), self._memory
        first = np.bool_(
            not memory.radius > 0 or (run.opening and memory.radius < run.ops.finfo.eps**0.5 * run.ops.peak(run.x))
        )
        run.opening = False
        start = Finding(first, None, None, None, None)
        step, _, memory = stepper.propose(run.ops, memory, self._site(run), start, Verdict(_NO, _NO, _NO))
        found, loss, trial, hidden = self._tried(run, run.x + step)
        verdict, self._memory = stepper.judge(run.ops, memory, found)
        self._progress["open"] = True
        if verdict.accepted:
            run.x, run.loss, run.gradient, run.displaced = trial, loss, found.after, False
        elif verdict.hopeless:
            raise Stop("stalled")
        return (found.moved if verdict.accepted else None), bool(hidden)
