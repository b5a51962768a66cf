"""Say in words why a problem has ended."""

from __future__ import annotations

from ..methods.status import Reason, Status

# For each reason, the status that it explains and a sentence. `{measure}` is that of the `Ending`; if it is an index,
# `{unknown}` is that unknown's name with its value. `{xtol}`, `{ftol}`, `{gtol}` and `{max_iter}` are the limits.
SENTENCES = {
    Reason.KINK: (Status.CONVERGED, "x is a minimum on a kink, where no step promises over {measure:.2g} of the cost"),
    # Minima and roots.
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
        "after {max_iter} iterations equation {measure:.0f} is still above its rounding error",
    ),
}
