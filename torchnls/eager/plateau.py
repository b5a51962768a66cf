"""Tell a minimum from a plateau.

An unknown that has no influence on the residual may be absent from it, may have its optimum at zero,
or may sit where the model has saturated, as does a peak far from the data. The gradient vanishes in
all three cases, and only the last is a failure. Moving the unknown tells them apart.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.stopping import has_no_influence
from .evaluator import Evaluator
from .linear import column_norms


def on_plateau(evaluator: Evaluator, x: Tensor, rows: Tensor) -> Tensor:
    """For each of the problems `rows`, whether `x` is on a plateau."""
    finfo = torch.finfo(x.dtype)

    def measure(at: Tensor) -> tuple[Tensor, Tensor]:
        parts = [column_norms(torch.cat([j, r[..., None]], dim=2)) for r, j in evaluator.chunks(at, rows)]
        return torch.cat(parts)[:, :-1], torch.cat(parts)[:, -1:]

    columns, norm = measure(x)
    suspect = has_no_influence(finfo, x, columns, norm)
    faint, absent = suspect & (columns > 0), suspect & (columns == 0)
    flat = torch.zeros_like(suspect)
    if faint.any():
        # The linear model says that this step changes r very little. If so, it changes J very little.
        moved, _ = measure(torch.where(faint, x + finfo.eps**0.5 * norm / columns, x))
        flat |= faint & ~((moved - columns).abs() <= 0.5 * columns)
    if absent.any():
        # A column that is zero for every value of its unknown stays zero for NaN. The finite moves
        # catch steps and dead zones, whose derivative is zero by definition.
        try:
            flat |= absent & (measure(torch.where(absent, torch.nan, x))[0] != 0)
            for away in (x + 1 + 2 * x.abs(), x - 1 - 2 * x.abs()):
                moved_norm = measure(torch.where(absent, away, x))[1]
                flat |= absent & ~((moved_norm - norm).abs() <= 100 * finfo.eps * norm)
        except (ValueError, ArithmeticError, AssertionError, IndexError):
            flat |= absent  # the residual checks the unknown's value, so it does use it
    return flat.any(1)
