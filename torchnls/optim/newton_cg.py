"""Newton-CG as an optimizer."""

from __future__ import annotations

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..driver.callbacks import Callback
from ..methods.minimize.newton_krylov import Steihaug
from ..methods.minimize.rule import CostRule, CostTrial
from ..methods.minimize.trust_region import TrustRegion
from ..methods.settings import check_count
from ..methods.step_rule import Decision
from ..runtime import thresholds
from ..runtime.ranks import Distributed
from .descent import Descent, group_options
from .ops import scalar
from .run import GroupOptions, Run, Visit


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
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        *,
        max_cg: int = 50,
        bounds: None = None,
        callback: Callback | None = None,
        distributed: Distributed = None,
    ) -> None:
        super().__init__(params, group_options(locals()), callback, distributed)

    def _check(self, options: GroupOptions) -> None:
        check_count("max_cg", options["max_cg"])

    def _default_budget(self, options: GroupOptions) -> int:
        return int(options["max_iter"] * (options["max_cg"] + 1)) + 2

    def _rule(self, run: Run) -> CostRule[Any]:
        return TrustRegion(Steihaug(max(1, min(int(run.options["max_cg"]), int(run.budget) - 1))), scalar(run.lr))

    def _must_restart(self, run: Run, can_resume: bool) -> bool:
        """The radius carries over to new data, unless it has collapsed."""
        radius, least = self._rule_state.radius, thresholds.STEP_UNSEEN_BY_COST(run.ops.finfo.eps) * run.x_max
        return not radius > 0 or (not can_resume and bool(radius < least))

    def _review(self, run: Run, decision: Decision, trial: CostTrial, visit: Visit | None) -> tuple[Decision, bool]:
        return decision, True
