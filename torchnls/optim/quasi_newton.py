"""L-BFGS and BFGS as optimizers."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..driver.callbacks import Callback
from ..methods.line_search import LineSearch, LineSearchName
from ..methods.minimize import bfgs, lbfgs
from ..methods.minimize.along_line import SecantUpdate
from ..methods.settings import check_count
from ..methods.step_rule import Minimiser
from ..runtime.ranks import Distributed
from . import checkpoint
from .base import NO, YES
from .descent import Descent, group_options
from .parameters import real_size
from .run import GroupOptions, Run


class LBFGS(Descent):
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
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int = 100,
        line_search_fn: LineSearchName | None = "strong_wolfe",
        *,
        bounds: tuple[Any, Any] | None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        super().__init__(params, group_options(locals()), callback, distributed)

    def _method(self, options: GroupOptions, line_search: LineSearchName | LineSearch) -> Minimiser:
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
        if not (imported := self._kept.pop("imported", None)):
            return
        sizes = [real_size(parameter) for parameter in self._parameters()]

        def own(vector: Tensor) -> Tensor:
            parts = vector.split(sizes)
            return torch.cat([parts[index] for index in self._kept["free"]]).to(run.x)[:, None]

        assert run.line_rule is not None
        history, zeros = self._rule_state.history, torch.zeros_like(run.x)
        turns = [*map(own, imported["turns"]), run.gradient - own(imported["gradient"])]
        for step, turn in zip(map(own, imported["steps"]), turns, strict=True):
            for taken, after in ((NO, zeros), (YES, turn)):  # from a gradient of zero to one of y
                history = run.line_rule.direction.learn(
                    run.ops, history, SecantUpdate(taken, NO, step, zeros, after, 0.0, 1.0)
                )
        self._rule_state = self._rule_state._replace(history=history, gradient_scale=np.float64(1))


class BFGS(Descent):
    """BFGS with a dense inverse Hessian of n² numbers. The other arguments are as for `LBFGS`.

    Args:
        self_scaling: Enlarge the whole matrix whenever a step shows it to be too small. On physics-informed
            networks this gains orders of magnitude.
    """

    _kind = "BFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: LineSearchName | None = "strong_wolfe",
        *,
        self_scaling: bool = False,
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        super().__init__(params, group_options(locals()), callback, distributed)

    def _method(self, options: GroupOptions, line_search: LineSearchName | LineSearch) -> Minimiser:
        return bfgs.BFGS(line_search, bool(options["self_scaling"]))

    def _check(self, options: GroupOptions) -> None:
        super()._check(options)
        if free := [parameter for parameter in self._parameters() if parameter.requires_grad]:
            dtype = functools.reduce(torch.promote_types, (p.dtype.to_real() for p in free), torch.float32)
            bfgs.check_size(sum(map(real_size, free)), free[0].new_empty(0, dtype=dtype), "LBFGS")
