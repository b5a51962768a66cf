"""The linear models on tensors: normal equations, and QR with an SVD.

A model is built from one matrix for each problem, kept problems-last like all the solver's state.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..methods.linear_model import (
    Point,
    Step,
    conditioning_probe,
    hides_signal,
    point_from_sums,
    rank_cutoff,
    smallest_eigenvalue,
)
from ..methods.ops import nonzero
from ..runtime import thresholds
from .minimum_norm import column_norms, shortest_in_units, shortest_solution
from .ops import TensorOps


def _scaled(r: Tensor, jacobian: Tensor) -> tuple[Point, Tensor]:
    """The point, and [J r] with unit columns."""
    augmented = torch.cat([jacobian, r[..., None]], dim=2)
    norms = column_norms(augmented)
    # LAPACK fails the whole batch on one NaN, and the rules see that problem's norms anyway.
    scaled = (augmented / torch.where(norms > 0, norms, 1.0)[:, None]).nan_to_num(0.0, 0.0, 0.0)
    cosines = (scaled[..., :-1] * scaled[..., -1:]).sum(1)
    return Point(norms[:, -1], norms[:, :-1].T, cosines.T), scaled


def summary(chunks: Iterable[tuple[Tensor, Tensor]]) -> Point:
    points = [_scaled(r, jacobian)[0] for r, jacobian in chunks]
    return Point(*(torch.cat(parts, -1) for parts in zip(*points, strict=True)))


class NormalModel:
    """Holds A, the scaled JᵀJ."""

    def __init__(self, ops: TensorOps, matrix: Tensor, point: Point, rows: int) -> None:
        self._ops = ops
        self._matrix = matrix.permute(2, 0, 1)
        self._target = -point.cosines.T[..., None]
        self._damping: Tensor | None = None  # of the last factorisation

    @staticmethod
    def summarise(ops: TensorOps, squares: Tensor, gram: Tensor, gradient: Tensor) -> tuple[Point, Tensor]:
        gram = gram.permute(1, 2, 0)
        point = point_from_sums(ops, squares, gram.diagonal().T, gradient.T)
        inverse = torch.where(point.columns > 0, 1 / point.columns, 0.0)
        return point, gram * inverse * inverse[:, None]

    @staticmethod
    def without(matrix: Tensor, held: Tensor) -> Tensor:
        eye = torch.eye(len(held), dtype=matrix.dtype, device=matrix.device)
        return torch.where(held | held[:, None], eye[..., None], matrix)

    def curvature(self, z: Tensor) -> Tensor:
        return (self._matrix * z.T[:, None] * z.T[..., None]).sum((1, 2))

    def terms(self, size: Tensor) -> Tensor:
        """|A| · size"""
        return (self._matrix.abs() * size.T[:, None]).sum(2).T

    def damped(self, damping: Tensor, towards: Tensor | None = None) -> Step:
        target = self._target if towards is None else (damping * towards).T[..., None]
        if damping is not self._damping:
            self._damping, self._factor = damping, torch.linalg.cholesky_ex(self._matrix + torch.diag_embed(damping.T))
        factor, failed = self._factor
        pivot = factor.detach().diagonal(dim1=1, dim2=2).amin(1)
        return self._solve(factor, (failed == 0) & (pivot * pivot > 0.5 * smallest_eigenvalue(self._ops.finfo)), target)

    def undamped(self) -> Step:
        factor, failed = torch.linalg.cholesky_ex(self._matrix)
        step, factor = self._solve(factor, failed == 0, self._target), factor.detach()
        probe = factor.new_tensor(conditioning_probe(factor.shape[-1]))
        image = torch.cholesky_solve(probe[:, None].expand(len(factor), -1, 1), factor)[..., 0]
        pivot = factor.diagonal(dim1=1, dim2=2).square().amin(1)
        eigenvalue = torch.minimum(pivot, (image * probe).sum(1) / image.square().sum(1))
        return step._replace(reliable=step.reliable & (eigenvalue > smallest_eigenvalue(self._ops.finfo)))

    def _solve(self, factor: Tensor, reliable: Tensor, target: Tensor) -> Step:
        half = torch.linalg.solve_triangular(factor, target, upper=False)
        z = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        return Step(z[..., 0].T, half.square().sum((1, 2)), reliable)


class HessianModel(NormalModel):
    """Holds the scaled Hessian."""

    def spectrum(self) -> _Spectrum:
        matrix = self._matrix.nan_to_num(0.0, 0.0, 0.0)
        if matrix.requires_grad:  # autograd cannot follow equal eigenvalues
            apart = torch.arange(matrix.shape[-1], device=matrix.device) / matrix.shape[-1]
            matrix = matrix + torch.diag(apart.to(matrix.dtype) * thresholds.REGULARISATION(self._ops.finfo.eps))
        elif self._ops.wanted is not None:
            matrix = matrix * self._ops.wanted[:, None, None]
        values, vectors = torch.linalg.eigh(matrix)
        return _Spectrum(values.T, vectors)


class _Spectrum(NamedTuple):
    values: Tensor
    vectors: Tensor

    def into(self, vector: Tensor) -> Tensor:
        return (self.vectors * vector.T[..., None]).sum(1).T

    def out_of(self, vector: Tensor) -> Tensor:
        return (self.vectors * vector.T[:, None]).sum(2).T


class TallModel:
    """Holds the scaled [J r] itself, which autograd can follow at any rank."""

    def __init__(self, ops: TensorOps, matrix: Tensor, point: Point, rows: int) -> None:
        self._rows = matrix.permute(2, 0, 1)
        self._units = nonzero(ops, point.columns).T
        self._least_damping = ops.finfo.eps  # in place of a cutoff for the rank

    @staticmethod
    def summarise(ops: TensorOps, r: Tensor, jacobian: Tensor) -> tuple[Point, Tensor]:
        point, scaled = _scaled(r, jacobian)
        return point, scaled.permute(1, 2, 0)

    @staticmethod
    def without(matrix: Tensor, held: Tensor) -> Tensor:
        return torch.where(torch.nn.functional.pad(held, (0, 0, 0, 1)), 0.0, matrix)

    def curvature(self, z: Tensor) -> Tensor:
        return (self._rows[..., :-1] * z.T[:, None]).sum(2).square().sum(1)

    def damped(self, damping: Tensor, towards: Tensor | None = None) -> Step:
        damping = damping.clamp_min(self._least_damping)
        roots, r = damping.T.sqrt(), self._rows[..., -1]
        target = torch.cat([-r, 0 * roots] if towards is None else [0 * r, roots * towards.T], 1)
        q, triangle = torch.linalg.qr(torch.cat([self._rows[..., :-1], torch.diag_embed(roots)], 1))
        half = (q * target[..., None]).sum(1)
        z = torch.linalg.solve_triangular(triangle, half[..., None], upper=True)[..., 0]
        return Step(z.T, half.square().sum(1), z.isfinite().all(1))

    def undamped(self) -> Step:
        z = shortest_solution(self._rows[..., :-1], -self._rows[..., -1:], self._units)[..., 0].T
        return Step(z, self.curvature(z), torch.ones_like(z[0], dtype=torch.bool))


class OrthogonalModel(TallModel):
    """Holds the triangle of a QR of the scaled [J r], and works with [ΣVᵀ | Uᵀr] from its SVD."""

    def __init__(self, ops: TensorOps, matrix: Tensor, point: Point, rows: int, rounding: float = 0.0) -> None:
        super().__init__(ops, matrix, point, rows)
        present, self._least_damping = self._rows[..., :-1].any(1).sum(1), 0.0
        left, values, self._right = torch.linalg.svd(self._rows[..., :-1], full_matrices=False)
        resolved, projection = (
            values > rank_cutoff(ops.finfo, rows) * values[:, :1],
            (left * self._rows[..., -1:]).sum(1),
        )
        self._kept = resolved & (values > rounding * values[:, :1])
        self._values, self._projection = torch.where(self._kept, values, 1.0), projection * self._kept
        hidden = (projection * (resolved & ~self._kept)).square().sum(1)
        self._flags = (
            self._kept.sum(1) >= present,
            hides_signal(hidden, (resolved & ~self._kept).sum(1), rows - resolved.sum(1)),
        )
        rotated = (values * self._kept)[..., None] * self._right
        self._rows = torch.cat([rotated, self._projection[..., None]], dim=2)

    @staticmethod
    def summarise(ops: TensorOps, r: Tensor, jacobian: Tensor) -> tuple[Point, Tensor]:
        n = jacobian.shape[-1]
        point, scaled = _scaled(r, jacobian)
        scaled = torch.nn.functional.pad(scaled, (0, 0, 0, max(0, n + 1 - scaled.shape[1])))
        return point, torch.linalg.qr(scaled, mode="r").R[:, :n].permute(1, 2, 0)

    def undamped(self) -> Step:
        z = -((self._projection / self._values)[..., None] * self._right).sum(1)
        z = shortest_in_units(z[..., None], self._right.mT, ~self._kept, self._units)[..., 0]
        return Step(z.T, self._projection.square().sum(1), *self._flags)
