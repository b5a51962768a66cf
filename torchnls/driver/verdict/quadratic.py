"""The quadratic model of a scalar cost around the end of a minimisation. Tensors have the problems first."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...eager.linear import HessianModel
from ...eager.ops import TensorOps, box_of, moved_within_bounds, wiggle
from ...eager.surface import DENSE, Surface
from ...methods.krylov import Product, conjugate_gradients, peak_of
from ...methods.linear_model import smallest_eigenvalue
from ...runtime import thresholds

_PRODUCTS = 30  # with the Hessian, for each run of conjugate gradients
_DIFFERENCES = 8  # of the gradient, in their place
_LOWEST = 4  # how many eigenvectors are kept


class Quadratic(NamedTuple):
    cost: Tensor
    gradient: Tensor  # zero where a bound holds the unknown, or where it is not finite
    free: Tensor  # no bound holds the unknown
    absent: Tensor  # it is free, and has neither slope nor curvature
    broken: Tensor  # its derivative is not finite
    units: Tensor  # about √|diag H|
    coupled: Tensor  # the size of the unknowns whose rounding reaches this one
    newton: Tensor  # the step, with negative curvature mirrored
    beyond_rounding: Tensor  # that step, without what the gradient's rounding explains
    lowest: Tensor  # (problems, few, n): directions of the lowest curvatures
    curvatures: Tensor  # along those, in the units; 1 if unknown
    firm: Tensor  # (problems, n, n or 0): F, where FFᵀ inverts H apart from the curvatures that rounding has lost
    saddle: Tensor
    smooth: Tensor  # the cost around x is as a positive definite model says


def quadratic_at(surface: Surface, x: Tensor, rows: Tensor) -> Quadratic:
    dense = surface.problem.chart.n <= DENSE and not surface.second_derivative_fault
    return (_by_eigenvalues if dense else _by_products)(surface, x, rows)


def _free_gradient(surface: Surface, x: Tensor, rows: Tensor, gradient: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """Problems last. `Quadratic`'s gradient, `free` and `broken`. A gradient within its `noise` holds nothing."""
    box, free = box_of(surface.problem, rows), torch.ones_like(gradient, dtype=torch.bool)
    if box is not None:
        firm = torch.where(gradient.abs() > noise, gradient, 0.0)
        free = ~box.presses(surface.problem.chart.tangent_coordinates(x).T, firm)
    return torch.where(free, gradient, 0.0).nan_to_num(0.0, 0.0, 0.0), free, free & ~gradient.isfinite()


def _by_eigenvalues(surface: Surface, x: Tensor, rows: Tensor) -> Quadratic:
    ops, at = TensorOps(x.dtype), surface.problem.chart.tangent_coordinates(x).T
    (sample, matrix), eps = surface.sample(x, rows, hessian=True), ops.finfo.eps
    gradient, free, broken = _free_gradient(surface, x, rows, sample.gradient, 16 * eps * sample.terms)
    moving = free & (sample.units > 0)
    units, point = torch.where(moving, sample.units, 1.0), sample._replace(gradient=gradient).as_point(ops)
    model = HessianModel(ops, HessianModel.without(matrix, ~moving), point, 0)
    spectrum = model.spectrum()
    values, projections = spectrum.values, spectrum.into(point.cosines)
    sizes, singular = values.abs().clamp_min(thresholds.LEAST_EIGENVALUE(eps)), values < smallest_eigenvalue(ops.finfo)
    noise = 8 * eps * (sample.terms * moving / units).norm(dim=0)
    significant = projections.sign() * (projections.abs() - noise).clamp_min(0)

    def step(coefficients: Tensor) -> Tensor:
        return (spectrum.out_of(coefficients) * moving / units).T

    newton = step(-torch.where(singular, significant, projections) / sizes)
    # Along a valley of equal minima, what is left of the gradient bends the floor either way.
    error = (point.cosines.norm(dim=0) / (units * at).norm(dim=0)).nan_to_num(0.0)
    down = values < -(10 * error).clamp(thresholds.FLAT_CURVATURE(eps), 0.01)
    mixture = wiggle(torch.zeros_like(x[:, :1]).expand(-1, len(at))).T.sign()
    lowest = spectrum.vectors.mT[:, :_LOWEST] * (moving / units).T[:, None]
    lowest = torch.cat([lowest, step(mixture * down)[:, None]], 1)  # the last leaves many saddles at once
    found = Quadratic(
        sample.cost,
        gradient.T,
        free.T,
        (free & ~moving & ~broken).T,
        broken.T,
        (units * moving).T,
        (sample.terms * moving / units / units).T,
        newton,
        step(-significant / sizes),
        lowest,
        torch.nn.functional.pad(values[:_LOWEST].T, (0, 1), value=1.0),
        spectrum.vectors * (moving / units).T[..., None] * (~singular / sizes.sqrt()).T[:, None],
        down.any(0),
        ~singular.any(0),
    )
    # Every eigenvector rises alike along this, so a flat one has to go far.
    even = step(mixture / sizes.sqrt())
    return _checked(surface, x, rows, found, even, lambda v: (matrix * (v.T * units * moving)).sum(1).T * found.units)


def _by_products(surface: Surface, x: Tensor, rows: Tensor) -> Quadratic:
    """A few conjugate gradients give too short a step, so they can only refute."""
    sample, eps = surface.sample(x, rows, hessian=False)[0], torch.finfo(x.dtype).eps
    gradient, free, broken = (part.T for part in _free_gradient(surface, x, rows, sample.gradient, sample.terms))
    rough = bool(surface.second_derivative_fault)
    hessian = _differences(surface, x, rows, sample.gradient.T) if rough else surface.hessian(x, rows)

    def restricted(vector: Tensor) -> Tensor:
        return (hessian(vector) * free).nan_to_num(0.0, 0.0, 0.0)

    probe = wiggle(torch.zeros_like(gradient)) * free
    image = restricted(probe)
    size = peak_of(image)

    def product(vector: Tensor) -> Tensor:
        return restricted(vector) / size + thresholds.REGULARISATION(eps) * vector

    tolerance = thresholds.ROUGH_AGREEMENT(eps) if rough else thresholds.STEP_RESIDUAL(eps)
    steps, far = _DIFFERENCES if rough else _PRODUCTS, torch.full_like(size, eps**-2)
    newton = conjugate_gradients(product, -gradient / size, tolerance, steps)
    # Within so large a radius, Steihaug's method ends along the first direction that curves down.
    lowest = conjugate_gradients(product, probe, tolerance, steps, radius=far)
    down = newton.curved_down | lowest.curved_down
    step = torch.where(newton.x.any(1, keepdim=True), newton.x, -gradient / size)
    at = surface.problem.chart.tangent_coordinates(x).abs()
    found = Quadratic(
        sample.cost,
        gradient,
        free,
        free & (gradient == 0) & (image == 0) & ~broken,
        broken,
        size.sqrt() * free,
        at.amax(1, keepdim=True).expand_as(at),
        step,
        step,
        (lowest.x / peak_of(lowest.x))[:, None],
        torch.ones_like(size),
        at.new_zeros(*at.shape, 0),
        down & (not rough),
        ~down,
    )
    along = torch.where(step.any(1, keepdim=True), step / peak_of(step), found.lowest[:, 0])
    return _checked(
        surface, x, rows, found, along / (along * restricted(along)).sum(1, keepdim=True).sqrt(), restricted
    )


def _differences(surface: Surface, x: Tensor, rows: Tensor, gradient: Tensor) -> Product:
    """Products with the Hessian, for a cost without second derivatives."""
    length = wiggle(surface.problem.chart.tangent_coordinates(x)).abs().amax(1, keepdim=True)
    length = length * thresholds.GRADIENT_DIFFERENCE(torch.finfo(x.dtype).eps)

    def product(vector: Tensor) -> Tensor:
        multiple = length / peak_of(vector)
        moved = moved_within_bounds(surface.problem, rows, x, multiple * vector)[0]
        return (surface.sample(moved, rows, hessian=False)[0].gradient.T - gradient) / multiple

    return product


def _checked(surface: Surface, x: Tensor, rows: Tensor, model: Quadratic, along: Tensor, hessian: Product) -> Quadratic:
    """Compare the model with the cost on both sides, beyond the Newton step and where the rise is above rounding.

    A curvature that vanishes nearby, as at an inflection, fails this. The model's curvature is 1 `along`.
    """
    eps, at = torch.finfo(x.dtype).eps, surface.problem.chart.tangent_coordinates(x)
    promised = (model.gradient * model.newton).sum(1).abs()
    rise = 64 * promised + 1024 * eps * model.cost.abs() + (64 * eps * model.units * at).square().sum(1)
    # A tiny answer is the rounding of terms that x does not show.
    tiny = thresholds.ROUNDING_OF_A_SOLVE(eps)
    rise = rise + (16 * tiny * model.units * (at.abs() <= tiny)).square().sum(1)
    rise = rise.clamp_min(torch.finfo(x.dtype).tiny / eps)
    smooth = model.smooth & ~(model.absent | model.broken).any(1)
    for sign in (1, -1):
        moved, step = moved_within_bounds(
            surface.problem, rows, x, sign * (rise.sqrt()[:, None] * along).nan_to_num(0.0, 0.0, 0.0)
        )
        expected = (step * (model.gradient + 0.5 * hessian(step))).sum(1)
        smooth = smooth & ((surface.costs(moved, rows) - model.cost - expected).abs() <= 0.05 * rise)
    return model._replace(smooth=smooth)
