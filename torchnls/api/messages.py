"""Say in words why a problem has ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..methods.status import ADVICE, Reason, Status

# For each reason, the status that it explains and a sentence. `{measure}` is that of the `Ending`, and `{root}` its
# square root. If it is an index, `{unknown}` is that unknown's name with its value. The limits go by name.
SENTENCES = {
    Reason.XTOL: (
        Status.CONVERGED,
        "the next step would change x by {root:.2g} of itself (xtol={xtol:g})",
    ),
    Reason.FTOL: (Status.CONVERGED, "the next step would lower the cost by {measure:.2g} of itself (ftol={ftol:g})"),
    Reason.GTOL: (Status.CONVERGED, "the largest cosine between r and a column of J is {measure:.2g} (gtol={gtol:g})"),
    Reason.ROUNDING: (Status.CONVERGED, "the next step promises {measure:.2g} of the cost, which rounding hides"),
    Reason.EXACT_FIT: (Status.CONVERGED, "the residual is zero, to rounding"),
    Reason.STATIONARY: (
        Status.CONVERGED,
        "the largest cosine between r and a column of J is {measure:.2g}, and the cost curves down in no direction",
    ),
    Reason.UNUSED: (Status.CONVERGED, "the gradient is zero, and {unknown} has no effect on the residual"),
    Reason.IMPRECISE: (
        Status.STALLED,
        "the cost falls only as {unknown} recedes in a direction that float32 cannot resolve; use float64",
    ),
    Reason.NO_DATA: (Status.NON_FINITE, "the mask and the weights leave nothing to fit"),
    Reason.RECEDES: (
        Status.STALLED,
        "the cost has stopped falling while {unknown} recedes; bound it, or simplify the model",
    ),
    Reason.PLATEAU: (
        Status.STALLED,
        "{unknown} is on a plateau, where it has no influence on the cost; start it elsewhere",
    ),
    Reason.SADDLE: (Status.STALLED, "x is a saddle or a maximum; start elsewhere"),
    Reason.NO_DESCENT: (
        Status.STALLED,
        "no step helps, though the model says that {measure:.2g} is left, relatively, as at a jump or with a wrong J",
    ),
    Reason.VIOLATION: (Status.INFEASIBLE, "a constraint is violated by {measure:.3g}, and no step nearby reduces that"),
    Reason.KINK: (Status.CONVERGED, "x is a minimum on a kink: the gradients within {measure:.2g} of it enclose zero"),
    # Minima and roots.
    Reason.NEWTON_STEP: (Status.CONVERGED, "the cost curves upwards, and the Newton step is {measure:.2g} of x"),
    Reason.SMALL_GRADIENT: (Status.CONVERGED, "the gradient is {measure:.2g} of the first one, below gtol={gtol:g}"),
    Reason.SMALL_DECREASE: (
        Status.CONVERGED,
        "the last step changed the cost by {measure:.2g} of itself (ftol={ftol:g})",
    ),
    Reason.NOTHING_LOWER: (
        Status.CONVERGED,
        "the Hessian leaves the minimum open, but no move lowers the cost, and the Newton step is {measure:.2g} of x",
    ),
    Reason.ILL_CONDITIONED: (
        Status.STALLED,
        "the scaled Hessian has an eigenvalue of {measure:.2g}, too small for float32 to place the minimum; "
        "use float64, or centre the data",
    ),
    Reason.SIMPLE_ROOT: (
        Status.CONVERGED,
        "‖f‖ is {measure:.2g}, and the Newton step is within rounding or xtol, over which the Jacobian is steady",
    ),
    Reason.ROOT_AT_ROUNDING: (
        Status.CONVERGED,
        "‖f‖ is {measure:.2g}, and no equation is above its own rounding error",
    ),
    Reason.ROOT_FTOL: (Status.CONVERGED, "‖f‖ is {measure:.2g}, which is less than ftol times the first"),
    Reason.NO_ROOT: (
        Status.STALLED,
        "no step helps, yet equation {measure:.0f} is above its rounding error: x is at a minimum of ‖f‖, a bound "
        "or a jump, or the Jacobian is wrong",
    ),
    Reason.ROOT_UNFINISHED: (
        Status.MAX_ITER,
        "after {max_iter:g} iterations equation {measure:.0f} is still above its rounding error",
    ),
}
_PROBLEMS_NAMED = 5
_REASONS = max(Reason) + 1


class Ends(NamedTuple):
    """What a solve has noted of its problems, which every tensor has first. It is plain data, and can be pickled."""

    cost: Tensor  # tells whether a Solution is still that of the solve
    ending: Tensor
    x: Tensor | None  # flat; None where a step is not shaped like it
    limits: tuple[float, ...]  # max_iter, ftol, xtol and gtol
    names: Sequence[str]  # of the tensors of unknowns
    shapes: Sequence[Sequence[int]]  # of their steps
    columns: Sequence[Tensor] | None = None  # in a graph: where each variable's step begins in the whole, or −1

    def unknown(self, row: int, index: int) -> str:
        value = "" if self.x is None else f" = {float(self.x[row, index]):.4g}"
        for name, shape, columns in zip(self.names, self.shapes, self.columns or (), strict=False):
            if len(found := ((columns >= 0) & (columns <= index) & (index < columns + shape[0])).nonzero()):
                return f"variable {int(found[0])} of {name!r}"
        for name, shape in zip(self.names, self.shapes, strict=True):
            if index < math.prod(shape):
                place = [index // math.prod(shape[k + 1 :]) % size for k, size in enumerate(shape)]
                return f"{name.replace('x0', 'x', 1) if name.startswith('x0') else name}{place or ''}{value}"
            index -= math.prod(shape)
        return "an unknown"


def reason_of(status: Status, ends: Ends | None, row: int) -> Reason:
    """A reason that belongs to another status is left over from an earlier stage of the solve."""
    reason = Reason.UNKNOWN if ends is None else Reason(int(ends.ending[row, 0]))
    return reason if reason in SENTENCES and SENTENCES[reason][0] is status else Reason.UNKNOWN


def why(status: Status, ends: Ends | None, row: int) -> str:
    if ends is None or (reason := reason_of(status, ends, row)) is Reason.UNKNOWN:
        limit = f" (max_iter={ends.limits[0]:g})" if ends and status is Status.MAX_ITER else ""
        return ADVICE[status] + limit
    sentence, measure = SENTENCES[reason][1], float(ends.ending[row, 1])
    unknown = ends.unknown(row, int(measure)) if "{unknown}" in sentence else None
    limits = dict(zip(("max_iter", "ftol", "xtol", "gtol"), ends.limits, strict=True))
    return sentence.format(measure=measure, root=math.sqrt(abs(measure)), unknown=unknown, **limits)


def of_one(status: Status, cost: float, iterations: int, ends: Ends | None, row: int) -> str:
    steps = f"{iterations} iteration" + "s" * (iterations != 1)
    return f"{status.name} after {steps}, at cost {cost:.6g}: {why(status, ends, row)}."


def summary(status: Tensor, ends: Ends | None, successes: bool = True) -> list[str]:
    """A line for each way in which problems have ended, with the numbers of the first that did."""
    reasons = status * 0 if ends is None else ends.ending[:, 0].long()
    groups: dict[tuple[Status, Reason], list[Tensor]] = {}
    for code in (status * _REASONS + reasons).unique().tolist():
        rows = (status * _REASONS + reasons == code).nonzero()[:, 0]
        own = Status(code // _REASONS)
        if successes or own is not Status.CONVERGED:
            groups.setdefault((own, reason_of(own, ends, int(rows[0]))), []).append(rows)
    lines = []
    for (own, _), parts in groups.items():
        first = sorted(row for rows in parts for row in rows[: _PROBLEMS_NAMED + 1].tolist())
        named = ", ".join(map(str, first[:_PROBLEMS_NAMED])) + (", ..." if first[_PROBLEMS_NAMED:] else "")
        lines.append(f"{own.name} for {sum(map(len, parts))} (index {named}): {why(own, ends, first[0])}.")
    return lines
