"""How a solve ends."""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from torch import Tensor

from .ops import EngineValue, Operand, Ops, Value


class Status(IntEnum):
    """How one problem ended. Only `CONVERGED` is success."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NON_FINITE = 3
    INFEASIBLE = 4
    STOPPED = 5

    # Without these, torch.compile takes `tensor == Status.X` for a comparison of objects, and gives False.
    def __eq__(self, other: Any) -> Any:
        return other == self.value if isinstance(other, Tensor) else int.__eq__(self, other)

    def __ne__(self, other: Any) -> Any:
        return other != self.value if isinstance(other, Tensor) else int.__ne__(self, other)

    __hash__ = int.__hash__


ADVICE = {
    Status.CONVERGED: "x is a solution, to the tolerances",
    Status.MAX_ITER: "the iterations ran out; raise max_iter or start closer",
    Status.STALLED: "no step helps, yet this is no minimum (a plateau, a jump or a wrong Jacobian); start elsewhere",
    Status.NON_FINITE: (
        "x0, or the residual or Jacobian there, holds NaN or inf, or the mask and the weights leave nothing to fit; "
        "check x0 and the data"
    ),
    Status.INFEASIBLE: "the constraints cannot all hold",
    Status.STOPPED: "the callback asked to stop",
}

# Codes that only the engines and the driver see.
RUNNING = -1
FALLBACK = -2  # go on with the fallback: QR in place of the normal equations, or for a minimiser scaled unknowns
DOUBTFUL = -3  # ended, but it takes a closer look to tell whether that is success
AGAIN = -4  # go on with new multipliers for the constraints
LAST_DOUBT = -5  # as DOUBTFUL, with no fallback left to try; for a fit, on what may be a plateau
RESUME = -6  # the verdict has found a lower point; start afresh from there


class Reason(IntEnum):
    """Which test ended a problem. `api/messages.py` has the sentences, which say what its measure is."""

    UNKNOWN = 0
    # Least squares.
    XTOL = 1
    FTOL = 2
    GTOL = 3
    ROUNDING = 4
    EXACT_FIT = 5
    STATIONARY = 6
    IMPRECISE = 7
    NO_DATA = 8
    VANISHES = 9
    # Least squares and minima.
    KINK = 10
    RECEDES = 11
    PLATEAU = 12
    SADDLE = 13
    NO_DESCENT = 14
    VIOLATION = 16
    UNUSED = 19
    # For the verdict alone, as is VANISHES.
    UNCERTAIN = 15  # the gradient is zero, but JᵀJ cannot tell whether x is a minimum
    SLOW = 17
    RANK = 18  # J lacks it at the start of a run without iterations
    # Minima and roots.
    NEWTON_STEP = 20
    SMALL_GRADIENT = 21
    SMALL_DECREASE = 22
    NOTHING_LOWER = 23
    ILL_CONDITIONED = 24
    SIMPLE_ROOT = 40
    ROOT_AT_ROUNDING = 41
    ROOT_FTOL = 42
    NO_ROOT = 43
    ROOT_UNFINISHED = 44


class Ending(NamedTuple):
    """Why a problem has its status."""

    reason: EngineValue  # a `Reason`, as a float
    measure: EngineValue  # the number that the test looked at, or the index of the unknown that it blames

    def unless(self, ops: Ops, condition: Value, reason: Reason, measure: Operand) -> Ending:
        """This one, but another where the `condition` holds."""
        return Ending(ops.where(condition, float(reason), self.reason), ops.where(condition, measure, self.measure))


def has_code(status: Value, code: int) -> Value:
    """For the rules, whose values have no `==`."""
    return abs(status - float(code)) <= 0
