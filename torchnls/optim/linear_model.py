"""The linear model of an optimizer's residuals, in the smaller of parameter and residual space."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods.linear_model import Point, Step
from ..methods.ops import Value, as_tensor, is_finite
from ..runtime.ranks import Ranks
from .ops import SingleOps


class ClosureModel(NamedTuple):
    """A `LinearModel` from the scaled JᵀJ; or, with fewer residuals than unknowns, from the scaled J and `r`."""

    ops: SingleOps
    point: Point
    gradient: Tensor
    matrix: Tensor
    r: Tensor | None

    def curvature(self, z: Value) -> Value:
        image = self.matrix @ as_tensor(z)
        return self.ops.sum(as_tensor(z) * image if self.r is None else image.square())

    def damped(self, damping: Value, towards: Value | None = None) -> Step:
        diagonal, cosines = as_tensor(damping), as_tensor(self.point.cosines)
        target = None if towards is None else as_tensor(towards)
        if self.r is None:
            factor, failed = torch.linalg.cholesky_ex(self.matrix + torch.diag(diagonal[:, 0]))
            z = torch.cholesky_solve(-cosines if target is None else diagonal * target, factor)
        else:
            # The push-through identity: (JᵀJ + D)⁻¹Jᵀ = D⁻¹Jᵀ(J D⁻¹Jᵀ + I)⁻¹.
            eased = self.matrix / diagonal.T
            small = eased @ self.matrix.T
            small.diagonal().add_(1)
            factor, failed = torch.linalg.cholesky_ex(small)
            z = -eased.T @ torch.cholesky_solve(self.r if target is None else self.matrix @ target, factor)
            z = z if target is None else z + target
        slope = -self.ops.sum(cosines * z)
        reliable = self.ops.scalar(failed == 0) & is_finite(slope)
        return Step(self.ops.where(reliable, z, torch.zeros_like(z)), slope, reliable)

    def undamped(self) -> Step:
        return self.damped(torch.full_like(self.gradient, self.ops.finfo.eps))


def linearised(
    ops: SingleOps,
    r: Tensor,
    jacobian: Tensor,
    norm: Value,
    ranks: Ranks | None,
    held: Callable[[Tensor], Value] | None,
) -> ClosureModel:
    """From this rank's rows. `norm` is over all ranks, and `held` tells from a gradient what the bounds hold."""
    n = jacobian.shape[1]
    lengths = [int(length) for length in ranks.exchange(len(r))[0]] if ranks else [len(r)]
    wide = sum(lengths) < n
    if ranks and wide:
        both = torch.nn.functional.pad(torch.cat([jacobian, r[:, None]], 1), (0, 0, 0, max(lengths) - len(r)))
        both = torch.cat([part[:length] for part, length in zip(ranks.gathered(both), lengths, strict=True)])
        jacobian, r = both[:, :n], both[:, n]
    gradient, gram = jacobian.T @ r[:, None], None if wide else jacobian.T @ jacobian
    if ranks and gram is not None:
        gradient, gram = ranks.total(gradient), ranks.total(gram)
    columns = (jacobian.square().sum(0) if gram is None else gram.diagonal()).sqrt()[:, None]
    inverse = torch.where(columns > 0, 1 / columns, 0.0)
    if held is not None:
        inverse = inverse.masked_fill(as_tensor(held(gradient)), 0)
    point = Point(norm, columns, gradient * inverse / norm)
    if gram is None:
        return ClosureModel(ops, point, gradient, jacobian * inverse.T, as_tensor(r[:, None] / norm))
    return ClosureModel(ops, point, gradient, gram * inverse * inverse.T, None)
