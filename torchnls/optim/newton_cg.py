"""Newton-CG as an optimizer."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..callbacks import Callback
from ..methods.descent import Finding, Verdict
from ..methods.newton_krylov import Steihaug
from ..methods.settings import check_count
from ..methods.trust_region import TrustRegion
from ..problem.host import on_host
from .descent import NO, Descent, group_options
from .run import Run, Stop, Visit

_FIRST_PLAN = 4


class NewtonCG(Descent):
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
        super().__init__(params, group_options(locals()), callback, distributed)

    def _check(self, options: dict[str, Any]) -> None:
        check_count("max_cg", options["max_cg"])

    def _default_budget(self, options: dict[str, Any]) -> int:
        return int(options["max_iter"] * (options["max_cg"] + 1)) + 2

    def _plans_products(self, run: Run) -> bool:
        """A device may be asked for a few too many. Other ranks would miss those calls, and a tight budget feel them.

        Then their number is settled beforehand, from what the last iteration needed.
        """
        return not on_host(run.x) and bool(run.ranks or run.options["max_eval"] < self._default_budget(run.options))

    def _most_products(self, run: Run) -> int:
        most = min(int(run.options["max_cg"]), int(run.budget) - 1)
        return max(1, min(most, self._progress.get("products", _FIRST_PLAN)) if self._plans_products(run) else most)

    def _stepper(self, run: Run) -> Any:
        return TrustRegion(Steihaug(self._most_products(run)), run.lr)

    def _iterate(self, run: Run) -> tuple[Visit | None, bool]:
        """The products are calls of the closure, so a step is worked out only when it is about to be tried."""
        stepper, memory, most, site = self._stepper(run), self._memory, self._most_products(run), self._site(run)
        tiny = run.opening and memory.radius < run.ops.finfo.eps**0.5 * run.size
        first = np.bool_(not memory.radius > 0 or bool(tiny))
        run.opening, run.products = False, []
        start = Finding(first, None, None, None, None)
        step, _, memory = stepper.propose(run.ops, memory, site, start, Verdict(NO, NO, NO))
        for _ in range(most - len(run.products) if self._plans_products(run) else 0):
            site.model.hessian()(torch.zeros_like(run.x.T))
        found, visit, hidden = self._tried(run, run.x + step)
        verdict, self._memory = stepper.judge(run.ops, memory, found)
        self._progress["open"] = True
        if self._plans_products(run):
            needed = sum(map(bool, run.products))
            self._progress["products"] = needed + 1 + needed // 4 if needed < most else 2 * most
        if verdict.accepted:
            run.accept(visit)
        elif verdict.hopeless:
            raise Stop("stalled")
        return (visit if verdict.accepted else None), bool(hidden)
