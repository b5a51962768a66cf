"""The pseudoinverse of the Hessian, to the accuracy of J and not of JᵀJ.

The Hessian is taken in a basis in which JᵀJ is the identity. There its rounding errors grow with the
condition number of J instead of its square, and a loose threshold separates the flat directions.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..eager.linear import OrthogonalModel
from ..eager.minimum_norm import shortest_in_units
from ..eager.ops import TensorOps
from ..methods.linear_model import least_curvature, rank_cutoff, zero_curvature
from ..methods.minimize.rule import Sample
from ..methods.ops import nonzero
from ..runtime import thresholds


class Whitening(NamedTuple):
    """Problems first. A step is δ = `basis` u / `units`."""

    units: Tensor
    basis: Tensor
    in_range: Tensor  # for each basis vector, whether J sees it
    zero_curvature: Tensor  # a curvature below this is explained by the solve's own error

    @property
    def steps(self) -> Tensor:
        return self.basis / self.units[..., None]


def whiten(x: Tensor, r: Tensor, jacobian: Tensor, held: Tensor | None) -> Whitening:
    """`x` holds coordinates. The columns `held` are zero in `jacobian`, and each gets a unit row."""
    if held is not None:
        x = torch.where(held, 0.0, x)
        jacobian = torch.cat([jacobian, torch.diag_embed(held.to(x.dtype))], 1)
        r = torch.nn.functional.pad(r, (0, held.shape[1]))
    ops = TensorOps(x.dtype)
    point, triangle = OrthogonalModel.summarise(ops, r, jacobian)
    _, values, right = torch.linalg.svd(triangle.permute(2, 0, 1)[..., :-1])
    in_range = values > rank_cutoff(ops.finfo, r.shape[1]) * values[:, :1]
    basis = right.mT / torch.where(in_range, values, 1.0)[:, None]
    error = point.cosines.abs().amax(0) * point.norm / nonzero(ops, (point.columns * x.T).abs().amax(0))
    return Whitening(
        nonzero(ops, point.columns).T, basis, in_range, zero_curvature(ops, error, least_curvature(ops.finfo, None))
    )


def scale(x: Tensor, sample: Sample, held: Tensor | None) -> Whitening:
    """For a cost without residuals there is only the Hessian's own diagonal to go by."""
    units, free = sample.units.T, torch.ones_like(x, dtype=torch.bool) if held is None else ~held
    units = torch.where(free & (units > 0) & units.isfinite(), units, 1.0)
    error = (sample.gradient.T * free / units).abs().amax(1) / (units * x * free).abs().amax(1)
    eye = torch.eye(x.shape[1], dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
    ops = TensorOps(x.dtype)
    return Whitening(
        units, eye, torch.ones_like(free), zero_curvature(ops, error, least_curvature(ops.finfo, x.shape[1]))
    )


def with_multipliers(whitening: Whitening, rows: Tensor, penalty: Tensor) -> Whitening:
    """Extend it to the multipliers of constraints whose `rows` are κC, so that these become orthonormal."""
    seen = rows.nan_to_num(0.0, 0.0, 0.0) @ whitening.steps
    count, n = seen.shape[1:]
    left, values, _ = torch.linalg.svd(seen)
    values = torch.nn.functional.pad(values, (0, count - values.shape[1]))
    independent = values > thresholds.INDEPENDENT_CONSTRAINTS(torch.finfo(seen.dtype).eps)
    pad = torch.nn.functional.pad
    basis = pad(whitening.basis, (0, count, 0, count)) + pad(
        left / torch.where(independent, values, 1.0)[:, None], (n, 0, n, 0)
    )
    return Whitening(
        torch.cat([whitening.units, 1 / penalty], 1),
        basis,
        torch.cat([whitening.in_range, independent], 1),
        whitening.zero_curvature,
    )


def without_mixing(whitening: Whitening, hessian: Tensor) -> Whitening | None:
    """The unknowns' own axes, for the problems in which this `hessian` dwarfs JᵀJ. None if there are none.

    That happens where a column of J vanishes at the minimum. Its curvature would drown all that is mixed with it.
    """
    finfo = torch.finfo(hessian.dtype)
    dwarfs = ~(hessian.abs().amax((1, 2)) * thresholds.WELL_CONDITIONED(finfo.eps) <= 1)
    if not dwarfs.any():
        return None
    eye = torch.eye(hessian.shape[1], dtype=hessian.dtype, device=hessian.device)
    least = finfo.eps * whitening.units.amax(1, keepdim=True)  # or the curvature in these units may overflow
    return whitening._replace(
        units=torch.where(
            dwarfs[:, None] & (whitening.units < finfo.tiny**0.25), whitening.units.clamp_min(least), whitening.units
        ),
        basis=torch.where(dwarfs[:, None, None], eye, whitening.basis),
    )


class Inverse(NamedTuple):
    """H⁺ = `matrix` / (`units` ⊗ `units`), kept apart because the product may overflow."""

    units: Tensor
    matrix: Tensor

    def apply(self, vector: Tensor) -> Tensor:
        return (self.matrix * (vector / self.units)[:, None]).sum(2) / self.units

    def ill_conditioned(self) -> Tensor | None:
        """The problems in which this would magnify the rounding of a product with H to a few percent. None if none."""
        found = self.matrix.abs().amax((1, 2)) * torch.finfo(self.matrix.dtype).eps > 0.03
        return found if found.any() else None


def pseudoinverse(whitening: Whitening, hessian: Tensor) -> Inverse:
    """From the Hessian with respect to u."""
    size = hessian.diagonal(dim1=1, dim2=2).abs().sqrt().clamp_min(1.0)
    values, vectors = torch.linalg.eigh(0.5 * (hessian + hessian.mT) / size[:, None] / size[..., None])
    order = values.abs().argsort(dim=1, descending=True)
    values, vectors = values.gather(1, order), vectors.gather(2, order[:, None].expand_as(vectors))
    flat = values.abs() <= whitening.zero_curvature[:, None]
    directions = (whitening.basis / size[:, None]) @ vectors
    unit_directions = directions / torch.linalg.vector_norm(directions, dim=1, keepdim=True)
    curved = shortest_in_units(directions, unit_directions, flat, whitening.units)
    return Inverse(whitening.units, (curved * torch.where(flat, 0.0, 1 / values)[:, None]) @ curved.mT)
