"""`conjugate_gradient`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..derivatives.passes import vjp
from ..gradients.implicit import two_newton_steps
from ..gradients.products import IterativeInverse
from ..methods.krylov import Product, conjugate_gradients
from ..methods.settings import check_count, check_number
from ..runtime.entry import entry_point
from ..runtime.environment import solver_environment, without_derivatives
from ..runtime.errors import warn
from ..runtime.tracing import traced_as_one_node
from ..runtime.wrappers import as_variable, in_transform
from .linear import as_floats, shapes_of


@entry_point
@traced_as_one_node
def conjugate_gradient(
    A: Any,
    b: Any,
    *,
    preconditioner: Any = None,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Tensor:
    """Solve Ax = b for a symmetric positive definite A. Gradients reach b, A and whatever A captures.

    Args:
        A: A matrix `(..., n, n)`, dense or sparse; or a function that takes vectors shaped like `b` to their
            products.
        b: `(..., n)`. Leading axes are a batch, in which each system stops by itself.
        preconditioner: An approximate *inverse* of A: a matrix, its diagonal (shaped like `b`, or `(n,)`), or
            a function.
        x0: The start. Default zero.
        tol: Stop when the residual is this fraction of b. Default 1e-12 in float64, 1e-6 in float32.
        max_iter: The most products. Default 10n + 100, with a warning if they do not suffice.

    A system that turns out not to be positive definite gives NaN, with a warning.
    """
    check_count("max_iter", max_iter)
    if tol is not None:
        check_number("tol", tol, "a number, 0 or more", lambda v: v >= 0)
    with solver_environment():
        values = {"A": A, "b": b, "preconditioner": preconditioner, "x0": x0}
        given = as_floats(**{name: v for name, v in values.items() if v is not None and not callable(v)})
        shape = _shape_of_systems(given)
        product = _operator("A", given.get("A", A), shape)
        precondition = None
        if preconditioner is not None:
            precondition = _operator("preconditioner", given.get("preconditioner", preconditioner), shape)
        target = given["b"].expand(shape).reshape(shape[:-1].numel(), shape[-1])
        if not target.numel():
            return target.reshape(shape)
        tol = (1e-12 if target.dtype == torch.float64 else 1e-6) if tol is None else tol
        with without_derivatives():
            start = given["x0"].expand(shape).reshape(target.shape) if "x0" in given else None
            x = _iterated(product, precondition, target.detach(), start, tol, max_iter)
        return (_with_derivatives(product, precondition, target, x) if torch.is_grad_enabled() else x).reshape(shape)


def _shape_of_systems(given: dict[str, Tensor]) -> torch.Size:
    b, a = given["b"], given.get("A")
    try:
        if b.ndim and (a is None or a.shape[-2:] == b.shape[-1:] * 2):
            return torch.broadcast_shapes(b.shape, () if a is None else a.shape[:-1], given.get("x0", b).shape)
    except RuntimeError:
        pass
    raise ValueError(f"A must be (..., n, n) or a function, and b (..., n); got {shapes_of(given)}.")


def _operator(name: str, value: Any, shape: torch.Size) -> Product:
    """On the flattened batch."""
    n = shape[-1]

    def product(flat: Tensor) -> Tensor:
        vectors = flat.reshape(shape)
        if callable(value):
            image = value(vectors)
        elif name != "A" and value.shape in (shape, (n,)):
            image = value * vectors
        elif value.shape[-2:] != (n, n):
            image = value
        else:
            image = (value @ flat.T).T.reshape(shape) if value.ndim == 2 else (value @ vectors[..., None])[..., 0]
        if not isinstance(image, Tensor) or image.shape != shape:
            found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
            raise ValueError(f"{name} must take vectors of shape {tuple(shape)} to the same; got {found}.")
        return image.reshape(flat.shape).to(flat.dtype)

    return product


def _iterated(
    product: Product,
    precondition: Product | None,
    b: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int | None,
) -> Tensor:
    gap, tolerance = b, b.new_tensor(tol)
    if start is not None:
        gap = b - product(start)
        tolerance = (
            (tol * b.norm(dim=1, keepdim=True) / gap.norm(dim=1, keepdim=True))
            .nan_to_num(1.0, 1.0)
            .clamp(tol * 1e-6, 1)
        )
    result = conjugate_gradients(product, gap, tolerance, int(max_iter or 10 * b.shape[1] + 100), precondition)
    finite = gap.isfinite().all(1)
    if (result.curved_down & finite).any():
        warn("conjugate_gradient met an A that is not positive definite, so that solution is NaN.")
    elif max_iter is None and not (result.solved | ~finite).all():
        warn("conjugate_gradient did not reach its tolerance. Check that A is symmetric, or precondition it.")
    return torch.where(
        (finite & ~result.curved_down)[:, None], result.x if start is None else start + result.x, torch.nan
    )


def _with_derivatives(product: Product, precondition: Product | None, b: Tensor, x: Tensor) -> Tensor:
    finite = x.isfinite().all(1, keepdim=True)
    safe = torch.where(finite, x, 0.0)
    gap = product(safe) - b
    if not (gap.requires_grad or in_transform()):
        return x
    # The graph of one product stands for A in the backward, whatever has become of the function by then.
    vector = as_variable(torch.zeros_like(safe))
    image = product(vector)

    def frozen(direction: Tensor) -> Tensor:
        return torch.where(
            finite,
            vjp(image, vector, direction, False) if image.requires_grad else product(direction),
            0.0,
        )

    inverse = IterativeInverse(frozen, None, x.shape[1], x.shape[1], precondition)
    change = two_newton_steps(inverse, gap, lambda step: (product(safe + step) - b, None))[1]
    return torch.where(finite, x + change, torch.nan)
