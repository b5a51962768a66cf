"""What the optimizers share: options, the loop of one `step`, rollback, and checkpoints.

The steps come from the rules in `methods`, as those of a solve do. The loop around them differs from a solve's: it
works on the parameters in place, within a budget of calls, and stops by torch's tolerances.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..driver.callbacks import Callback, CallbackList, Iterate, Monitor, Outcome, listed
from ..methods.ops import Value, as_float, is_finite
from ..methods.progress import statistics_of
from ..methods.settings import check_number
from ..methods.step_rule import Decision, StepRule
from ..problem.bounds import warn_of_pairs
from ..runtime import thresholds
from ..runtime.entry import entry_point
from ..runtime.environment import FullPrecision
from ..runtime.errors import warn
from ..runtime.ranks import Distributed, Ranks, fingerprint
from . import checkpoint
from .floor import is_at_floor, loss_rounding
from .ops import ops_for, scalar
from .parameters import Flat, Sides, checked_bounds, is_free, mark_of, real_size
from .run import Closure, ClosureError, GroupOptions, Kept, Run, Stop, StopReason, Visit

_PATIENCE = 30  # trials that rounding has led, and that find no lower loss and no smaller gradient
_LONGEST_PATIENCE = 100  # a long run gets a tenth of its iterations, since it has often got past such a spell
_FLATTER = 0.99  # the tiny steps of a stall also lower the gradient, by less
_MOST_IDLE_IN_A_SEARCH = 8  # of those, since the search after one that has failed may well succeed


YES, NO = scalar(np.True_), scalar(np.False_)
START = Decision(YES, NO, NO, NO)

Trial = TypeVar("Trial")
Current = TypeVar("Current")
Proposal = TypeVar("Proposal")


class Optimizer(torch.optim.Optimizer, Generic[Trial, Current, Proposal]):
    """The type parameters are those of its `StepRule`."""

    _kind: ClassVar[str]
    _takes_bounds: ClassVar[bool] = False
    _monitors: tuple[Monitor, ...] = ()  # lent by a trainer

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], callback: Callback | None, distributed: Distributed
    ) -> None:
        listed(callback)
        self.callback, self.distributed = callback, distributed
        self._kept: Kept = {"iterations": 0, "evaluations": 0, "loss": None, "stop_reason": None}
        self._rule_state: Any = None
        super().__init__(params, defaults)

    @property
    def loss(self) -> float | None:
        """At the current parameters, as the last `step` left them."""
        return self._kept["loss"]

    @property
    def iterations(self) -> int:
        """In all steps so far."""
        return self._kept["iterations"]

    @property
    def evaluations(self) -> int:
        """The calls of the closure in all steps so far."""
        return self._kept["evaluations"]

    @property
    def stop_reason(self) -> StopReason | None:
        """Why the last `step` ended.

        One of `"max_iter"`, `"max_eval"`, `"tolerance_grad"`, `"tolerance_change"`, `"stalled"`, `"non_finite"`,
        `"callback"` and `"interrupted"`.
        """
        return self._kept["stop_reason"]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            checked_bounds(group := self.param_groups[-1])
            if 2 in (len(group["params"]), sum(map(Tensor.numel, group["params"]))):
                warn_of_pairs(group["bounds"])
            self._options()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _options(self) -> GroupOptions:
        """Those that all groups share, checked. They may be changed between steps."""
        first, *others = [group for group in self.param_groups if group["params"]] or self.param_groups
        options = {name: first[name] for name in self.defaults if name in first and name != "bounds"}
        for group in others:
            for name, value in options.items():
                if group[name] != value:
                    raise ValueError(
                        f"The parameter groups disagree on {name}: {value!r} and {group[name]!r}. "
                        f"{type(self).__name__} solves for all parameters jointly, so only bounds may differ."
                    )
        if not self._takes_bounds and any(group["bounds"] is not None for group in self.param_groups):
            raise ValueError(
                f"{type(self).__name__} cannot honour bounds. Use LBFGS, GradientDescent or LevenbergMarquardt."
            )
        lr = options["lr"]
        check_number(
            "lr",
            lr.item() if isinstance(lr, Tensor) and lr.numel() == 1 else lr,
            "a number, 0 or more",
            lambda v: v >= 0,
        )
        check_number("max_iter", options["max_iter"], "a whole number, 0 or more", lambda v: v >= 0 and v % 1 == 0)
        if options["max_eval"] is None:
            options["max_eval"] = self._default_budget(cast(GroupOptions, options))
        check_number("max_eval", options["max_eval"], "a whole number, 1 or more", lambda v: v >= 1 and v % 1 == 0)
        for name in ("tolerance_grad", "tolerance_change"):
            if options[name] is not None:
                check_number(name, options[name], "a number", lambda v: True)
        self._check(checked := cast(GroupOptions, options))
        return checked

    def _check(self, options: GroupOptions) -> None:
        raise NotImplementedError

    def _default_budget(self, options: GroupOptions) -> int:
        raise NotImplementedError

    def _read_first_call(self, run: Run, returned: object) -> object:
        """Set `run.loss` and `run.gradient` from the first call of the closure. Returns what `step` does."""
        raise NotImplementedError

    def _resume(self, run: Run, unchanged: bool) -> None:
        """Prepare `_rule_state`, which may be None or packed. `unchanged` says that the last step ended here."""
        raise NotImplementedError

    def _rule(self, run: Run) -> StepRule[Any, Trial, Current, Proposal]:
        raise NotImplementedError

    def _current_point(self, run: Run) -> Current:
        """What the rule is told of the current point."""
        raise NotImplementedError

    def _evaluate(self, run: Run, proposal: Proposal) -> tuple[Trial, Visit | None, Value]:
        """Call the closure at the proposed point. Also returns whether rounding hides the change of the loss."""
        raise NotImplementedError

    def _gradient_here(self, run: Run) -> Tensor:
        """Call the closure at whatever the parameters hold."""
        raise NotImplementedError

    def _review(self, run: Run, decision: Decision, trial: Trial, visit: Visit | None) -> tuple[Decision, bool]:
        """The rule's decision, overruled by what only an optimizer knows; and whether the rule may learn from it."""
        return decision, True

    def _between_trials(self, run: Run) -> None:
        """Called between two trials of one line search."""

    @entry_point
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Any:
        """Take up to `max_iter` iterations. Returns the loss from before them; the one after is in `self.loss`."""
        if not callable(closure):
            raise ClosureError(
                f"{type(self).__name__}.step needs a closure that evaluates the loss again: optimizer.step(closure). "
                "A GradScaler passes none, so float16 mixed precision (Lightning's 16-mixed) cannot work. Use bf16."
            )
        run = Run(closure, self._options(), self._kept)
        self._kept["stop_reason"] = "interrupted"
        run.callbacks, finished, earlier = (
            CallbackList([*listed(self.callback), *self._monitors]),
            False,
            self.iterations,
        )
        try:
            with np.errstate(all="ignore"), FullPrecision() as run.precision:
                returned = self._set_up(run)
                try:
                    self._loop(run)
                except Stop as stop:
                    self._kept["stop_reason"] = stop.reason
            finished = True
        finally:
            if run.displaced:
                run.flat.write(run.x)
            if not finished and run.updating:
                self._rule_state = None  # it may be half updated
            if hasattr(run, "gradient"):
                self._kept.update({"loss": as_float(run.loss), "x": run.x, "gradient": run.gradient})
            first = self.state[self._parameters()[0]]
            first.clear()
            first.update(n_iter=self.iterations, func_evals=self.evaluations)  # where torch's LBFGS has them
        failed = self.stop_reason in ("stalled", "non_finite")
        run.callbacks.end(
            lambda: Outcome(
                *(
                    torch.tensor(v, device="cpu")
                    for v in (self.iterations - earlier, failed, np.float64(as_float(run.loss)))
                )
            )
        )
        return returned

    def _set_up(self, run: Run) -> object:
        parameters = self._parameters()
        bounds = self._entered_bounds()
        run.old_gradients, run.marks = [p.grad for p in parameters], list(map(mark_of, parameters))
        returned = run.call()
        free = [index for index, parameter in enumerate(parameters) if is_free(parameter, run.marks[index])]
        free = free or [index for index, parameter in enumerate(parameters) if parameter.grad is not None]
        if not free:
            raise ClosureError(
                "No parameter requires grad or has been given a gradient, so there is nothing to optimise."
            )
        run.flat = flat = Flat([parameters[index] for index in free])
        run.box, run.x = flat.box(bounds) if bounds else None, flat.read()
        run.ops = ops_for(run.x)
        run.ranks = Ranks.of(self.distributed, flat.device)
        if run.ranks:
            prints, watching = run.ranks.exchange(fingerprint(run.x), bool(run.callbacks.watching))
            run.polls_ranks = any(watching)
            if len(set(prints)) > 1:
                raise RuntimeError(
                    "The parameters differ between the ranks of torch.distributed. Broadcast them, as "
                    "DistributedDataParallel does; or pass distributed=False if each rank has a problem of its own."
                )
        if self._kept.get("free") != free or self._kept.get("dtype") != str(flat.dtype):
            self._rule_state = None
            self._kept.update({"free": free, "dtype": str(flat.dtype), "x": None})
        return self._read_first_call(run, returned)

    def _entered_bounds(self) -> Sides:
        """Empty if there are none. Moves the parameters into them."""
        bounds: Sides = {}
        if any(group["bounds"] is not None for group in self.param_groups):
            for group in self.param_groups:
                for parameter, pair in zip(group["params"], checked_bounds(group), strict=True):
                    bounds[parameter] = pair
                    frozen = isinstance(parameter, torch.nn.Parameter) and not parameter.requires_grad
                    if group["bounds"] is not None and not frozen:
                        parameter.clamp_(*pair)
        return bounds

    def _loop(self, run: Run) -> None:
        options, kept, ops = run.options, self._kept, run.ops
        run.x_max, run.gradient_max = ops.max_abs(run.x), run.gradient_max_at(run.x, run.gradient)
        x = kept.get("x")
        same_x = x is not None and ops.all(x.to(run.x) == run.x)
        same_gradient = x is not None and ops.all(kept["gradient"].to(run.x) == run.gradient)
        run.loss, gradient_max = scalar(as_float(run.loss)), as_float(run.gradient_max)
        if not (is_finite(run.loss) and math.isfinite(gradient_max)):
            warn(
                f"The loss or its gradient is NaN or inf where {type(self).__name__}.step starts, so it takes no step."
            )
            raise Stop("non_finite")
        run.drifted = bool(same_x and kept["loss"] != run.loss)
        unchanged = bool(same_x and not run.drifted and same_gradient)
        if not unchanged:
            kept.update({"idle": 0, "trials": 0, "lowest_slope": gradient_max, "lowest_loss": as_float(run.loss)})
        run.updating = True
        self._resume(run, unchanged)
        run.updating = False

        while run.iterations < options["max_iter"]:
            if gradient_max <= (options["tolerance_grad"] or 0):
                raise Stop("tolerance_grad")
            if run.lr == 0:
                raise Stop("tolerance_change")
            before = run.loss
            visit, hidden = self._iteration(run)
            kept["iterations"] += 1
            run.iterations += 1
            gradient_max = as_float(run.gradient_max)
            change = as_float(run.loss - before)
            self._note_progress(run, gradient_max, rose=change > 0 and not hidden, led_by_rounding=hidden or not visit)
            self._report(run, visit.moved if visit else None)
            if visit and self._is_negligible(run, visit, abs(change), hidden):
                raise Stop("tolerance_change")
            if kept["idle"] >= min(max(_PATIENCE, self.iterations // 10), _LONGEST_PATIENCE):
                raise self._stop_for_no_progress(run)
        raise Stop("tolerance_grad" if gradient_max <= (options["tolerance_grad"] or 0) else "max_iter")

    def _iteration(self, run: Run) -> tuple[Visit | None, bool]:
        """Returns the new point, None if it was rejected; and whether rounding hid its effect."""
        ops, kept = run.ops, self._kept
        while True:
            rule, iterate = self._rule(run), self._current_point(run)
            # The last decision, perhaps of the previous `step`. After `first` or `finished` a rule opens a new line.
            first, finished = (YES if flag else NO for flag in (kept.get("first"), kept.get("due")))
            last = Decision(first=first, accepted=NO, finished=finished, hopeless=NO)
            proposal, self._rule_state = rule.propose(ops, self._rule_state, iterate, last)

            trial, visit, hidden = self._evaluate(run, proposal)
            kept["trials"] = kept.get("trials", 0) + 1
            decision, state = rule.judge(ops, self._rule_state, trial)
            decision, learns = self._review(run, decision, trial, visit)
            decision = Decision(*(YES if flag else NO for flag in decision))  # on a device, one readback for all
            self._rule_state = state
            if decision.hopeless:
                kept["open"] = False
                raise self._stop_for_no_progress(run)
            if accepted := visit if decision.accepted else None:
                run.accept(accepted)
                iterate = self._current_point(run)

            run.updating = True
            self._rule_state = rule.update(ops, state, iterate, trial, decision if learns else START)
            kept["first"], kept["due"], run.updating = False, bool(decision.finished), False
            if decision.finished:
                return accepted, bool(hidden)
            self._between_trials(run)

    def _note_progress(self, run: Run, gradient_max: float, rose: bool, led_by_rounding: bool) -> None:
        """After an iteration. At the floor the loss rises unseen and falls again, so only a new record counts.

        A loss that visibly `rose` is that of a method that is not monotone, or of a closure with noise.
        """
        kept, loss = self._kept, as_float(run.loss)
        lower = loss < kept.get("lowest_loss", math.inf) - loss_rounding(run, abs(loss))
        flatter = gradient_max < _FLATTER * kept["lowest_slope"]
        if lower or flatter or rose:
            kept["idle"] = 0
        elif (led_by_rounding or kept["idle"]) and not kept.get("noise"):
            kept["idle"] += min(kept["trials"], _MOST_IDLE_IN_A_SEARCH)
        if lower:
            kept["lowest_loss"] = loss
        if flatter:
            kept["lowest_slope"] = gradient_max
        kept["trials"] = 0

    def _is_at_floor(self, run: Run) -> bool:
        return not self._kept.get("noise") and is_at_floor(run, lambda: self._gradient_here(run))

    def _stop_for_no_progress(self, run: Run) -> Stop:
        return Stop("tolerance_change" if self._is_at_floor(run) else "stalled")

    def _is_negligible(self, run: Run, visit: Visit, change: float, hidden: bool) -> bool:
        if (tolerance := run.options["tolerance_change"]) is None:
            few_ulp = thresholds.STEP_OF_FEW_ULP(run.ops.finfo.eps) * visit.x_max
            return hidden and bool(visit.step_max <= few_ulp) and self._is_at_floor(run)
        if not tolerance and visit.step_max <= 0:
            raise self._stop_for_no_progress(run)
        return bool(visit.step_max <= tolerance) or change < tolerance

    def _report(self, run: Run, moved: Tensor | None) -> None:
        self._kept["loss"] = as_float(run.loss)
        asked = bool(run.callbacks.watching) and self._callbacks_ask_to_stop(run, moved)
        if run.ranks.any(asked) if run.ranks and run.polls_ranks else asked:
            raise Stop("callback")

    def _callbacks_ask_to_stop(self, run: Run, moved: Tensor | None) -> bool:
        if run.displaced:
            run.flat.write(run.x)
            run.displaced = False
        numbers = {"cost": run.loss, **statistics_of(self._rule_state), **run.statistics}
        iterate = Iterate(
            iteration=self.iterations,
            x=[parameter.detach().clone() for parameter in self._parameters()],
            running=run.x.new_ones((), dtype=torch.bool),
            converged=run.x.new_full(
                (), bool(run.gradient_max <= (run.options["tolerance_grad"] or 0)), dtype=torch.bool
            ),
            gradient_norm=run.gradient.norm(),
            step_size=run.x.new_zeros(()) if moved is None else moved.norm(),
            **{name: (run.x.new_ones(()) * value).to(run.x.dtype) for name, value in numbers.items()},
        )
        with run.as_the_user_had_it():
            return run.callbacks.asks_to_stop(iterate)

    def _saved(self) -> dict[str, Any]:
        memory = (
            self._rule_state
            if self._rule_state is None or isinstance(self._rule_state, dict)
            else checkpoint.packed(self._rule_state)
        )
        sizes = [real_size(parameter) for parameter in self._parameters()]
        return {
            "version": checkpoint.VERSION,
            "kind": type(self)._kind,
            "sizes": sizes,
            "memory": memory,
            **self._kept,
        }

    def state_dict(self) -> dict[str, Any]:
        state: Any = self.state
        state[checkpoint.KEY] = self._saved()
        try:
            return super().state_dict()
        finally:
            del state[checkpoint.KEY]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["state"] = defaultdict(dict, {**state["state"], checkpoint.KEY: self._saved()})
        return state | {
            name: value for name, value in vars(self).items() if name in ("callback", "distributed", "jacobian")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also the last part of `load_state_dict`. It checks before it changes anything."""
        groups = state["param_groups"]
        parameters = [parameter for group in groups for parameter in group["params"]]
        saved = state["state"].pop(checkpoint.KEY, None)
        if saved is None:
            saved = self._imported(state["state"], parameters, groups)
        checkpoint.check(saved, self._kind, [real_size(parameter) for parameter in parameters])
        for group, own in zip(groups, getattr(self, "param_groups", ()), strict=False):
            group.update({name: value for name, value in own.items() if name not in group})
        super().__setstate__(state)
        self._rule_state = saved["memory"]
        self._kept = cast(Kept, {name: value for name, value in saved.items() if name in Kept.__annotations__})

    def _imported(
        self, state: dict[Any, Any], parameters: list[Tensor], groups: list[dict[str, Any]]
    ) -> dict[str, Any]:
        """From the state of an optimizer of torch's."""
        raise ValueError(f"This state_dict is not from torchnls.optim.{self._kind}.")
