"""Say in words why a problem has ended."""

from __future__ import annotations

from ..methods.status import Reason, Status

# For each reason, the status that it explains and a sentence. `{measure}` is that of the `Ending`; if it is an index,
# `{unknown}` is that unknown's name with its value. `{xtol}`, `{ftol}`, `{gtol}` and `{max_iter}` are the limits.
SENTENCES = {
    Reason.KINK: (Status.CONVERGED, "x is a minimum on a kink, where no step promises over {measure:.2g} of the cost"),
    # Minima and roots.
}
