"""Linear problems, in closed form."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ..eager.minimum_norm import constrained_solution, null_projector, row_sizes, shortest_solution
from ..problem.leaves import Leaf, common_device, common_dtype, with_tensor
from ..runtime import thresholds
from ..runtime.entry import entry_point
from ..runtime.environment import FullPrecision, solver_environment
from ..runtime.errors import first_index
from ..runtime.fork import safe_threads
from ..runtime.memory import check_memory
from ..runtime.tracing import traced_as_one_node


@entry_point
@traced_as_one_node
def linear_least_squares(A: Any, b: Any, C: Any = None, h: Any = None) -> Tensor:
    """The x that minimises ‖Ax − b‖ subject to Cx = h; of several, the shortest. Differentiable.

    Leading axes are a batch, and broadcast. A problem that holds NaN or inf gives NaN, and spares the rest.

    Args:
        A: `(..., m, n)`
        b: `(..., m)`; or `(..., m, k)` for k right sides, if it has as many axes as `A` and that fits.
        C: `(..., p, n)`. Its rows may repeat one another, but raise if they contradict.
        h: `(..., p)`, or `(..., p, k)` with such a `b`. Default zero.
    """
    if C is None and h is not None:
        raise ValueError("h was given without C. The constraints are Cx = h.")
    with safe_threads(), solver_environment():
        given = as_floats(**{name: v for name, v in {"A": A, "b": b, "C": C, "h": h}.items() if v is not None})
        several = _has_columns(given["A"], given["b"])
        operands = _matrices(given, several)
        _check_size(given["A"])
        try:
            batch = torch.broadcast_shapes(*(value.shape[:-2] for value in operands))
        except RuntimeError:
            raise ValueError(f"The leading axes do not broadcast: {shapes_of(given)}.") from None
        x = _solved(operands, batch)
        return x if several else x[..., 0]


@entry_point
@traced_as_one_node
def nullspace_projector(A: Any) -> Tensor:
    """I − A⁺A, which projects onto the x with Ax = 0, for `A` of shape `(..., m, n)`. Differentiable."""
    A = as_floats(A=A)["A"]
    if A.ndim < 2:
        raise ValueError(f"A must have shape (..., m, n); got {tuple(A.shape)}. For one row pass A[None].")
    finite = A.isfinite().all((-2, -1), keepdim=True)
    _check_size(A)
    with safe_threads(), FullPrecision():
        return torch.where(finite, null_projector(torch.where(finite, A, 0.0)), torch.nan)


def as_floats(**values: Any) -> dict[str, Tensor]:
    """Real tensors of one dtype, on one device."""
    leaves = [with_tensor(Leaf(name, value), convert_numbers=True) for name, value in values.items()]
    for leaf in leaves:
        if not isinstance(leaf.value, Tensor) or leaf.value.is_complex():
            found = "a complex tensor" if isinstance(leaf.value, Tensor) else type(leaf.value).__name__
            raise TypeError(f"{leaf.name} must be a real tensor or array; got {found}.")
    dtype, device = common_dtype(leaves) or torch.get_default_dtype(), common_device(leaves)
    return {leaf.name: leaf.value.to(device, dtype) for leaf in leaves}


def shapes_of(given: dict[str, Tensor]) -> str:
    return ", ".join(f"{name} {tuple(value.shape)}" for name, value in given.items())


def _check_size(a: Tensor) -> None:
    """Even for a wide A there are matrices with a row and a column for each unknown."""
    what = f"The dense matrices for A of shape {tuple(a.shape)}"
    check_memory(what, 4 * a.shape[:-2].numel() * a.shape[-1] ** 2, a, "Use conjugate_gradient, or a smaller batch.")


def _has_columns(a: Tensor, b: Tensor) -> bool:
    return b.ndim == a.ndim >= 2 and b.shape[-2] == a.shape[-2]


def _matrices(given: dict[str, Tensor], several: bool) -> list[Tensor]:
    a, b = given["A"], given["b"] if several else given["b"][..., None]
    if a.ndim < 2 or b.shape[-2:-1] != a.shape[-2:-1]:
        raise ValueError(f"A must be (..., m, n) and b (..., m) or (..., m, k); got {shapes_of(given)}.")
    if "C" not in given:
        return [a, b]
    c = given["C"]
    h = given.get("h", c.new_zeros(c.shape[-2:-1]))
    h = h if several and h.ndim > 1 else h[..., None]
    if c.ndim < 2 or c.shape[-1] != a.shape[-1] or h.shape[-2:] not in ((c.shape[-2], 1), (c.shape[-2], b.shape[-1])):
        raise ValueError(f"C must be (..., p, n) and h (..., p), for A (..., m, n); got {shapes_of(given)}.")
    return [a, b, c, h.expand(*h.shape[:-1], b.shape[-1])] if c.shape[-2] else [a, b]


def _solved(operands: list[Tensor], batch: torch.Size) -> Tensor:
    (m, n), k = operands[0].shape[-2:], operands[1].shape[-1]
    if 0 in (*batch, n, k):
        return operands[0].new_zeros(*batch, n, k)
    if m == 0:
        operands[:2] = (torch.nn.functional.pad(value, (0, 0, 0, 1)) for value in operands[:2])
    flat = [value.expand(*batch, *value.shape[-2:]).reshape(-1, *value.shape[-2:]) for value in operands]
    finite = functools.reduce(torch.logical_and, (value.isfinite().all((1, 2), keepdim=True) for value in flat))
    a, b, *constraints = (torch.where(finite, value, 0.0) for value in flat)
    if constraints:
        x = constrained_solution(a, b, *constraints)
        _check_feasible(constraints[0].detach(), constraints[1].detach(), batch)
    else:
        x = shortest_solution(a, b)
    return torch.where(finite, x, torch.nan).reshape(*batch, n, k)


def _check_feasible(c: Tensor, h: Tensor, batch: torch.Size) -> None:
    sizes = row_sizes(c)
    c, h = c / sizes, h / sizes
    c = c / row_sizes(c.mT).mT
    x = torch.linalg.pinv(c) @ h
    terms = (h.abs() + c.abs() @ x.abs()).amax(1)
    if (broken := ((c @ x - h).abs().amax(1) > thresholds.AGREEMENT(torch.finfo(x.dtype).eps) * terms).any(1)).any():
        which = f" for problem {first_index(broken.reshape(batch))}" if batch else ""
        raise ValueError(f"Cx = h has no solution{which}: the constraints contradict one another.")
