"""Newton-CG as an optimizer."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ..driver.callbacks import Callback
from ..methods.minimize.iteration import Finding, Verdict
from ..methods.minimize.newton_krylov import Steihaug
from ..methods.minimize.trust_region import TrustRegion
from ..methods.settings import check_count
from ..runtime import thresholds
from .descent import NO, Descent, group_options
from .run import Run, Stop, Visit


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

    def _stepper(self, run: Run) -> Any:
        return TrustRegion(Steihaug(max(1, min(int(run.options["max_cg"]), int(run.budget) - 1))), run.lr)

    def _iterate(self, run: Run) -> tuple[Visit | None, bool]:
        """The products are calls of the closure, so a step is worked out only when it is about to be tried."""
        stepper, memory, site = self._stepper(run), self._memory, self._site(run)
        tiny = run.opening and memory.radius < thresholds.STEP_UNSEEN_BY_COST(run.ops.finfo.eps) * run.size
        first = np.bool_(not memory.radius > 0 or bool(tiny))
        run.opening = False
        start = Finding(first, None, None, None, None)
        step, _, memory = stepper.propose(run.ops, memory, site, start, Verdict(NO, NO, NO))
        found, visit, hidden = self._tried(run, run.x + step)
        verdict, self._memory = stepper.judge(run.ops, memory, found)
        self._progress["open"] = True
        if verdict.accepted:
            run.accept(visit)
        elif verdict.hopeless:
            raise Stop("stalled")
        return (visit if verdict.accepted else None), bool(hidden)
