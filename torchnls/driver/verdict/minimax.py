"""The quadratic program of a bundle method, for a batch, by the dual active-set method of Goldfarb and Idnani.

Minimise v + ½ dᵀWd subject to gⱼᵀd − αⱼ ≤ v for each cut j, and lower ≤ d ≤ upper. The KKT system is solved as it
stands. Its dual form, in the gⱼᵀW⁻¹gₖ, loses the small αⱼ that say where a kink lies.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...runtime import thresholds


class Minimax(NamedTuple):
    """Problems first."""

    metric: Tensor  # W, positive definite
    gradients: Tensor
    errors: Tensor  # α; inf for a cut that is absent
    room: tuple[Tensor, Tensor] | None  # the bounds on d


class Step(NamedTuple):
    direction: Tensor  # d
    slope: Tensor  # v; NaN if the program was not solved
    weights: Tensor  # the multipliers of the cuts, which add up to 1
    active: Tensor  # the cuts, then any lower and upper bounds


def solve(program: Minimax, guess: Tensor, tolerance: Tensor) -> Step:
    """From a `guess` at the active set. A cut may be violated by `tolerance`."""
    metric, gradients, limits, room = program
    count, cuts, n = gradients.shape
    present = limits.isfinite()
    # Units in which W has a unit diagonal, and the longest gradient has length 1.
    units = metric.diagonal(dim1=1, dim2=2).sqrt()
    gradients = torch.where(present[..., None], gradients / units[:, None], 0.0)
    length = gradients.norm(dim=2).amax(1, keepdim=True)
    length = torch.where(length > 0, length, 1.0)
    metric, units = metric / units[:, None] / units[..., None], units / length
    normals, limits = pad(gradients / length[..., None], (0, 1), value=-1.0), limits / length**2
    slack = (tolerance[:, None] / length**2).expand(-1, cuts)
    if room:
        eye = torch.eye(n, n + 1, dtype=units.dtype, device=units.device).expand(count, -1, -1)
        normals = torch.cat([normals, -eye, eye], 1)
        limits, slack = torch.cat([limits, -room[0] * units, room[1] * units], 1), pad(slack, (0, 2 * n))
    z, multipliers, active, solved = _active_set(pad(metric, (0, 1, 0, 1)), normals, limits, slack, guess, cuts)
    return Step(
        torch.where(solved[:, None], z[:, :n] / units, 0.0),
        torch.where(solved, z[:, n] * length[:, 0] ** 2, torch.nan),
        torch.where(solved[:, None], multipliers[:, :cuts], 0.0),
        active & solved[:, None],
    )


def _active_set(
    metric: Tensor, normals: Tensor, limits: Tensor, slack: Tensor, guess: Tensor, cuts: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """In z = (d, v), with `normals` z ≤ `limits`. Gives z, the multipliers, the active set, and any success."""
    count, m, size = normals.shape
    eps, each = torch.finfo(metric.dtype).eps, torch.arange(count, device=metric.device)
    rounding = thresholds.ROUNDING_OF_A_SOLVE(eps)
    highest = one_hot(limits[:, :cuts].argmin(1), m).bool()  # alone, it is always a valid start
    active, entering = guess & limits.isfinite(), torch.zeros_like(each)
    pending = solved = torch.zeros_like(each, dtype=torch.bool)
    objective = pad(metric.new_full((count, 1), -1.0), (size - 1, 0))
    for _ in range(20 + 4 * m):
        active = torch.where(active[:, :cuts].any(1, keepdim=True), active, highest)
        order = (~active).byte().argsort(dim=1, stable=True)[:, :size]
        used = active.gather(1, order)
        rows = normals[each[:, None], order] * used[..., None]
        # Heavy rows are pivoted first. As in a null-space method, d then keeps its digits if it is tiny beside λ.
        heavy = torch.cat([rows, torch.diag_embed((~used).to(rows))], 2) / eps
        kkt = torch.cat([torch.cat([metric, rows.mT], 2), heavy], 1)
        factors = torch.linalg.lu_factor_ex(kkt)[:2]
        right = torch.cat([objective, torch.where(used, limits.gather(1, order) / eps, 0.0)], 1)[..., None]
        answer = torch.linalg.lu_solve(*factors, right)[..., 0]
        z, multipliers = answer[:, :size], answer[:, size:]

        # A guess may have dependent constraints, or negative multipliers.
        wrong = used & ~(multipliers >= -rounding) & ~pending[:, None] | ~answer.isfinite().all(1, keepdim=True)
        valid, terms = ~wrong.any(1), normals * z[:, None]
        violations = terms.sum(2) - limits
        excess = torch.where(active, 0.0, violations - slack - 64 * eps * terms.abs().sum(2))
        worst, candidate = excess.max(1)
        solved = valid & ~pending & (worst <= 0)
        if solved.all():
            break

        # Raise the entering constraint's multiplier until that constraint holds, or another's multiplier is zero.
        entering = torch.where(pending, entering, candidate)
        normal = normals[each, entering]
        rates = torch.linalg.lu_solve(*factors, pad(normal, (0, size))[..., None])[..., 0]
        moves, falls = rates[:, :size], rates[:, size:]
        curvature = ((metric @ moves[..., None])[..., 0] * moves).sum(1)
        independent = (curvature > rounding**2) & ~used.all(1)
        full = torch.where(independent, violations[each, entering] / curvature, torch.inf)
        partial, blocker = torch.where(used & (falls > rounding), multipliers / falls, torch.inf).min(1)
        going = valid & ~solved
        drops = going & (partial < full)
        leaving = wrong | (drops[:, None] & one_hot(blocker, size).bool())
        active = active.scatter(1, order, used & ~leaving)
        adds = going & ~(drops & active[:, :cuts].any(1))
        active, pending = active | (adds[:, None] & one_hot(entering, m).bool()), going & ~adds
    return z, torch.zeros_like(limits).scatter(1, order, multipliers.clamp_min(0) * used), active, solved
