"""Say in words why a problem has ended."""

from __future__ import annotations

from ..methods.status import Reason, Status

# For each reason, the status that it explains and a sentence. `{measure}` is that of the `Ending`; if it is an index,
# `{unknown}` is that unknown's name with its value. `{xtol}`, `{ftol}`, `{gtol}` and `{max_iter}` are the limits.
SENTENCES = {
    Reason.KINK: (Status.CONVERGED, "x is a minimum on a kink, where no step promises over {measure:.2g} of the cost"),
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
}
