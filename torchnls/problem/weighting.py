"""Check `mask`, `weights`, `information` and `loss` against one tensor of the residual."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.errors import first_index
from .broadcast import Batch
from .leaves import Leaf
from .losses import Loss


class Part(NamedTuple):
    """One tensor of one problem's residual."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)


def checked_tensors(
    part: Part, batch: Batch, mask: Leaf, weights: Leaf, information: Leaf, loss: Leaf
) -> dict[str, Tensor]:
    """Those that were given, aligned, and the square roots of the weights and the information."""
    found: dict[str, Tensor] = {}
    if mask.value is not None:
        found["mask"] = batch.aligned(mask.name, _booleans(mask, batch), part.shape, part.name)
    if weights.value is not None:
        given = batch.tensor(weights).to(batch.dtype)
        value = batch.aligned(weights.name, given, part.shape, part.name)
        if "mask" in found and not ((value >= 0) & (value < math.inf)).all():
            value = torch.where(found["mask"], value, 0.0)
        if (value < 0).any():
            at = (value < 0).nonzero()[0].tolist()
            raise ValueError(
                f"{weights.name}{_as_given(at, given.shape)} is negative. A weight is 1/σ²; use mask= to "
                "leave an entry out."
            )
        positive = value > 0
        found["weights"] = value
        found["root_weights"] = torch.where(positive, torch.where(positive, value, 1.0).sqrt(), value.detach())
    if information.value is not None:
        found["information"], found["root"] = _information(information, part, batch, found.get("mask"))
    if loss.value is not None:
        found["scale"] = _scale(loss, part, batch)
    return found


def _as_given(at: list[int], shape: torch.Size) -> str:
    """An index into a broadcast tensor, as a subscript of the original."""
    index = [k if size > 1 else 0 for k, size in zip(at[len(at) - len(shape) :], shape, strict=True)]
    return str(index) if index else ""


def _booleans(mask: Leaf, batch: Batch) -> Tensor:
    value = batch.tensor(mask)
    if value.dtype != torch.bool and ((value != 0) & (value != 1)).any():
        raise TypeError(
            f"{mask.name} must be True where an entry counts and False where it does not; got {value.dtype} "
            "with other values than 0 and 1. For a soft mask use weights=."
        )
    return value.bool()


def _scale(loss: Leaf, part: Part, batch: Batch) -> Tensor:
    if not isinstance(loss.value, Loss):
        raise ValueError(f"{loss.name} holds several losses, but {part.name} is one tensor.")
    name = f"The scale of {loss.name}"
    scale = batch.tensor(Leaf(name, loss.value.scale)).to(batch.dtype)
    if (scale <= 0).any():
        raise ValueError(f"{name}{first_index(scale <= 0)} must be positive; got {scale.min().item():g}.")
    if not (loss.value.block and part.shape):
        return batch.aligned(name, scale, part.shape, part.name)
    return batch.aligned(name, scale, part.shape[:-1], f"{part.name} without its last axis")[..., None]


def _information(option: Leaf, part: Part, batch: Batch, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    given = batch.tensor(option)
    if part.is_complex or not part.shape or given.shape[-2:] != part.shape[-1:] * 2:
        raise ValueError(
            f"{option.name} must have shape (..., d, d), where d is the last axis of a real residual. It has "
            f"{tuple(given.shape)}, and {part.name} of one problem is {'complex, ' * part.is_complex}"
            f"{part.shape}. For independent entries use weights=."
        )
    target = f"a matrix for each vector of {part.name}"
    value = batch.aligned(option.name, given.to(batch.dtype), (*part.shape, part.shape[-1]), target)
    value = 0.5 * (value + value.mT)  # rᵀΣ⁻¹r has only this part
    coarsest = given.dtype if given.dtype == torch.float32 else batch.dtype
    root, indefinite = semidefinite_root(value, coarsest)
    if mask is not None and (indefinite.any() or not value.isfinite().all()):
        value = torch.where(mask[..., None] & mask[..., None, :], value, 0.0)
        root, indefinite = semidefinite_root(value, coarsest)
    if indefinite.any():
        at = indefinite.nonzero()[0].tolist()
        raise ValueError(
            f"{option.name}{_as_given(at, given.shape[:-2])} is indefinite, with the eigenvalue "
            f"{torch.linalg.eigvalsh(value.detach()[tuple(at)])[0].item():.3g}, so the cost has no minimum. "
            "It must be positive semi-definite; learn it as L @ L.mT."
        )
    return value, root


def semidefinite_root(matrix: Tensor, precision: torch.dtype) -> tuple[Tensor, Tensor]:
    """A lower triangle L with L Lᵀ = `matrix`, which is NaN where that is; and which are indefinite."""
    size = matrix.shape[-1]
    eye = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
    finite = matrix.isfinite().all((-2, -1), keepdim=True)
    matrix = torch.where(finite, matrix, eye)
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).abs()
    rounding = 4 * size * torch.finfo(precision).eps
    root, failed = torch.linalg.cholesky_ex(matrix)
    singular = (failed > 0) | (root.diagonal(dim1=-2, dim2=-1).square() <= rounding * diagonal).any(-1)
    if singular.any():
        # Lift the diagonal by its own rounding error; if that is not enough, by that of the largest entry.
        largest = diagonal.amax(-1, keepdim=True)
        largest = torch.where(largest > 0, largest, 1.0)
        reference = torch.where(diagonal > 0, diagonal, largest)
        lift = rounding * singular[..., None]
        failed = torch.linalg.cholesky_ex(matrix.detach() + torch.diag_embed(lift * reference)).info
        reference = torch.where(failed[..., None] > 0, largest, reference)
        root, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(lift * reference))
        # A column that only the lift made must not pass for information.
        made_up = (root.detach().square() <= 16 * size * (lift * reference)[..., None]).all(-2, keepdim=True)
        root = torch.where(made_up, 0.0, root)
    return torch.where(finite, root, math.nan), failed > 0
