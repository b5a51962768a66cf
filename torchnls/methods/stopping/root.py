"""When the search for a root ends."""

from __future__ import annotations

from ..linear_model import Step, step_in_x
from ..ops import Ops, Value
from ..settings import Limits
from ..status import DOUBTFUL, Ending, Reason, Status, has_code
from .fit import Situation, is_small


def root_status(
    ops: Ops, limits: Limits, now: Situation, status: Value, newton: Step | None, first_norm: Value
) -> tuple[Value, Ending]:
    """From the `status` as a fit. A short `newton` step, given if J is square, proves a root. All else is in doubt."""
    point = now.point
    ended = has_code(status, Status.CONVERGED) | has_code(status, Status.STALLED) | has_code(status, DOUBTFUL)
    proven = ~(point.norm > 0) & has_code(status, Status.CONVERGED)
    if newton is not None:
        short = is_small(ops, now, step_in_x(ops, point, newton.z), 8 * limits.xtol, 8 * ops.finfo.eps)
        proven = proven | (ended & newton.reliable & short)
    proven = proven | (point.norm < limits.root_ftol * first_norm)
    status = ops.where(proven, float(Status.CONVERGED), ops.where(ended, float(DOUBTFUL), status))
    return status, Ending(ops.full_like(status, float(Reason.UNKNOWN)), point.norm)
