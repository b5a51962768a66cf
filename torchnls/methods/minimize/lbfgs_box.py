"""The step of L-BFGS-B: to the first minimum along the projected gradient, then on within that face.

Every tensor has the problems on axis 0. The Hessian is B = I − W M Wᵀ, with W = [Y S], so the caller scales
y and the gradient to make its first term the identity.
"""

from __future__ import annotations

import torch
from torch import Tensor


def step_within_box(s: Tensor, y: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """`s` and `y` are `(problems, pairs, n)`, the newest last and unused ones zero. The box is around 0."""
    w, sy = torch.cat([y, s], 1), s @ y.mT
    below, overlaps = sy.tril(-1), sy.diagonal(dim1=1, dim2=2)
    unused = torch.diag_embed((overlaps == 0).to(s.dtype))
    middle = torch.cat(
        [
            torch.cat([-torch.diag_embed(overlaps) - unused, below.mT], 2),
            torch.cat([below, s @ s.mT + unused], 2),
        ],
        1,
    )  # M⁻¹
    weighted = torch.linalg.solve_ex(middle, w).result
    corner, free = _cauchy_point(w, weighted, gradient, lower, upper)

    reduced_gradient = (gradient + corner - ((w @ corner[..., None]).mT @ weighted)[:, 0]) * free
    w = w * free[:, None]
    onward = (
        -reduced_gradient
        - (torch.linalg.solve_ex(middle - w @ w.mT, w @ reduced_gradient[..., None]).result.mT @ w)[:, 0]
    )
    projected = (corner + onward).clamp(lower, upper)
    room = torch.where(onward > 0, upper - corner, lower - corner)
    cut = corner + onward / torch.where(onward != 0, onward / room, 0.0).amax(1, keepdim=True).clamp_min(1)
    return torch.where((gradient * projected).sum(1, keepdim=True) < 0, projected, cut)


def _cauchy_point(w: Tensor, weighted: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The point, and which unknowns are still free there. All segments of the path are examined at once."""
    edge = torch.where(gradient > 0, lower, upper)
    arrival = torch.where(gradient != 0, edge / -gradient, torch.where((lower < 0) & (upper > 0), torch.inf, 0.0))
    ends, order = arrival.sort(1)
    direction = -gradient.gather(1, order)
    stops = torch.where(ends.isfinite(), ends, 0.0) * direction
    w, weighted = (matrix.gather(2, order[:, None].expand_as(matrix)) for matrix in (w, weighted))

    def from_here(values: Tensor) -> Tensor:
        return values.flip(-1).cumsum(-1).flip(-1)

    # On segment k, the first k unknowns have stopped.
    moving, moving_weighted = from_here(w * direction[:, None]), from_here(weighted * direction[:, None])
    stopped = torch.nn.functional.pad((w * stops[:, None]).cumsum(2), (1, -1))
    speed = from_here(direction.square())
    curvature = torch.maximum(speed - (moving * moving_weighted).sum(1), torch.finfo(speed.dtype).eps * speed)
    best = torch.where(speed > 0, (speed + (moving_weighted * stopped).sum(1)) / curvature, 0.0)
    starts = torch.nn.functional.pad(ends, (1, -1))
    time = torch.where(best < ends, torch.maximum(best, starts), torch.inf).amin(1, keepdim=True)
    free = arrival > time
    return torch.where(free, -gradient * time.nan_to_num(posinf=0.0), torch.where(gradient != 0, edge, 0.0)), free
