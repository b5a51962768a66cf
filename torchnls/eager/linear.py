"""The two linear models on tensors: normal equations, and QR with an SVD.

A model is built from one matrix for each problem, kept problems-last like all the solver's state.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.linear_model import (
    Point,
    Step,
    conditioning_probe,
    point_from_sums,
    rank_cutoff,
    smallest_eigenvalue,
)
from ..methods.ops import nonzero
from .ops import TensorOps


def column_norms(matrix: Tensor) -> Tensor:
    """Of `(problems, rows, columns)`, without forming squares that could overflow or underflow."""
    if matrix.shape[1] == 0:
        return matrix.sum(1)
    peak = matrix.abs().amax(1, keepdim=True)
    return peak[:, 0] * torch.linalg.vector_norm(matrix / torch.where(peak > 0, peak, 1.0), dim=1)


class NormalModel:
    """Holds A, the scaled JᵀJ."""

    def __init__(self, ops: TensorOps, matrix: Tensor, point: Point, rows: int) -> None:
        self._ops = ops
        self._matrix = matrix.permute(2, 0, 1)
        self._target = -point.cosines.T[..., None]

    @staticmethod
    def summarise(ops: TensorOps, r: Tensor, jacobian: Tensor) -> tuple[Point, Tensor]:
        gram = (jacobian.mT @ jacobian).permute(1, 2, 0)
        gradient = (jacobian * r[..., None]).sum(1).T
        point = point_from_sums(ops, r.square().sum(1), gram.diagonal().T, gradient)
        inverse = torch.where(point.columns > 0, 1 / point.columns, 0.0)
        return point, gram * inverse * inverse[:, None]

    def damped(self, weights: Tensor) -> Step:
        return self._solve(self._matrix + torch.diag_embed(weights.T))[0]

    def undamped(self) -> Step:
        step, factor = self._solve(self._matrix)
        probe = factor.new_tensor(conditioning_probe(factor.shape[-1]))
        image = torch.cholesky_solve(probe[:, None].expand(len(factor), -1, 1), factor)[..., 0]
        pivot = factor.diagonal(dim1=1, dim2=2).square().amin(1)
        eigenvalue = torch.minimum(pivot, (image * probe).sum(1) / image.square().sum(1))
        return step._replace(reliable=step.reliable & (eigenvalue > smallest_eigenvalue(self._ops.finfo)))

    def _solve(self, matrix: Tensor) -> tuple[Step, Tensor]:
        factor, failed = torch.linalg.cholesky_ex(matrix)
        half = torch.linalg.solve_triangular(factor, self._target, upper=False)
        z = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return Step(z[..., 0].T, half.square().sum((1, 2)), failed == 0), factor


class OrthogonalModel:
    """Holds [ΣVᵀ | Uᵀr] from the SVD of the scaled J, with the rows beyond its rank zeroed."""

    def __init__(self, ops: TensorOps, matrix: Tensor, point: Point, rows: int) -> None:
        self._ops = ops
        matrix = matrix.permute(2, 0, 1)
        left, values, right = torch.linalg.svd(matrix[..., :-1])
        self._kept = values > rank_cutoff(ops.finfo, rows) * values[:, :1]
        self._values = torch.where(self._kept, values, 1.0)
        self._right = right
        self._projection = (left * matrix[..., -1:]).sum(1) * self._kept
        self._units = nonzero(ops, point.columns).T

    @staticmethod
    def summarise(ops: TensorOps, r: Tensor, jacobian: Tensor) -> tuple[Point, Tensor]:
        n = jacobian.shape[-1]
        augmented = torch.cat([jacobian, r[..., None]], dim=2)
        norms = column_norms(augmented)
        # LAPACK fails the whole batch on one NaN, and the rules see that problem's norms anyway.
        scaled = torch.nan_to_num(augmented / nonzero(ops, norms)[:, None], nan=0.0, posinf=0.0, neginf=0.0)
        cosines = (scaled[..., :n] * scaled[..., n:]).sum(1)
        scaled = torch.nn.functional.pad(scaled, (0, 0, 0, max(0, n + 1 - scaled.shape[1])))
        triangle = torch.linalg.qr(scaled, mode="r").R[:, :n]
        return Point(norms[:, n], norms[:, :n].T, cosines.T), triangle.permute(1, 2, 0)

    def damped(self, weights: Tensor) -> Step:
        n = len(weights)
        rows = (self._values * self._kept)[..., None] * self._right
        top = torch.cat([rows, self._projection[..., None]], dim=2)
        bottom = torch.nn.functional.pad(torch.diag_embed(weights.T.sqrt()), (0, 1))
        triangle = torch.linalg.qr(torch.cat([top, bottom], dim=1), mode="r").R
        z = -torch.linalg.solve_triangular(triangle[:, :n, :n], triangle[:, :n, n:], upper=True)[..., 0]
        return Step(z.T, triangle[:, :n, n].square().sum(1), z.isfinite().all(1))

    def undamped(self) -> Step:
        z = -((self._projection / self._values)[..., None] * self._right).sum(1)
        z = shortest_in_units(z[..., None], self._right.mT, ~self._kept, self._units)[..., 0]
        return Step(z.T, self._projection.square().sum(1), torch.ones_like(self._kept[:, 0]))


def shortest_in_units(z: Tensor, basis: Tensor, null: Tensor, units: Tensor) -> Tensor:
    """Add to each column of `z` the mix of null vectors that makes `z / units` shortest.

    The rank is judged after scaling, so that units do not matter, yet "minimum norm" is meant in the
    user's units. The null vectors are the last of the unit columns of `basis`, marked by `null`.
    """
    eps = torch.finfo(z.dtype).eps
    # A rounding error in a null vector would be amplified by the ratio of two units.
    basis = torch.where(basis.abs() > 16 * z.shape[1] * eps, basis, 0.0)
    relative = (units / units.amax(1, keepdim=True))[..., None]
    directions = torch.linalg.qr((basis / relative).flip(2)).Q.flip(2) * null[:, None]
    shortest = z - relative * (directions @ (directions.mT @ (z / relative)))
    safe = shortest.abs().amax((1, 2)) * eps**0.5 <= z.abs().amax((1, 2))
    return torch.where(safe[:, None, None], shortest, z)
