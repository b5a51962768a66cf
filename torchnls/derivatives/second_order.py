"""Find out whether autograd's second derivative of a function can be believed.

An operator that has none raises. A custom Function whose backward uses a value without a history drops terms in
silence. So each kind of Function is tested by itself: its VJP for fixed cotangents must change with x as autograd says.
What lies beyond it plays no part, and one whose VJP is constant, as a straight-through estimator's is, passes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..runtime import internals, thresholds
from ..runtime.errors import first_line
from ..runtime.operators import tensors_in
from ..runtime.wrappers import as_variable
from .alternatives import DOMAIN_ERRORS
from .graph_walk import Recorded, recorded
from .passes import generic, tolerance, vjp

AtStep = Callable[[Tensor], Tensor]  # a function of one problem, at a step from its x

_SMALLEST_FAULT = 1e-3  # as a fraction. The derivative of an adaptive integrator before the Function is off by less
_SHRINKINGS = (1.0, 1 / 30, 1 / 1000)  # of the step of a finite difference, until that resolves the change


class Fault(NamedTuple):
    reason: str  # completes "needs second derivatives, but …"
    silent: bool = False  # autograd gives numbers all the same
    functions: tuple[str, ...] = ()  # the custom Functions, if only their own curvature is lost and JᵀJ is not


def raised_fault(fn: AtStep, step: Tensor) -> tuple[Fault | None, list[str]]:
    """Also the names of the custom Functions that `fn` uses."""
    variable = as_variable(torch.zeros_like(step))
    try:
        graph = recorded(lambda: fn(variable))
        weights = as_variable(generic(graph.output))
        with torch.enable_grad():
            slope = vjp(graph.output, variable, weights, graph=True)
        if slope.requires_grad:
            torch.autograd.grad(slope, [variable, weights], step, allow_unused=True, retain_graph=True)
    except (torch.linalg.LinAlgError, *DOMAIN_ERRORS):  # the point is at fault
        return None, []
    except RuntimeError as error:
        return Fault(first_line(error).rstrip(".")), []
    return None, list(graph.custom())


def silent_fault(fn: AtStep, step: Tensor, inputs: Sequence[Tensor], name: str) -> Fault | bool:
    """Of the custom Function `name`; or whether it has shown the right curvature, which it cannot where it is linear.

    Two of `step` stay in the domain. `inputs` are what else requires grad.
    """
    reason, eps = f"the backward of {name} cannot be differentiated again", torch.finfo(step.dtype).eps
    variable, graph, edges = _run(fn, 0 * step, name)
    cotangents = [as_variable(generic(value)) for value in _cotangents(graph, edges)]
    here = _vjps(edges, [variable, *inputs], cotangents, graph=True)
    with torch.enable_grad():
        slope = (here[0] * step).sum()
    claimed = _vjps([slope] * slope.requires_grad, [variable, *inputs, *cotangents], None, graph=False)
    # A VJP is linear in its cotangents, so by Euler's theorem its derivative by those gives it back.
    again = sum((a * b.conj()).real.sum() for a, b in zip(claimed[len(here) :], cotangents, strict=True))
    if abs(again - slope) > thresholds.ROUGH_AGREEMENT(eps) * (here[0] * step).abs().sum():
        return Fault(reason, silent=True)

    if _is_affine(edges, fn, step, name):
        return False

    def at(multiple: float) -> Sequence[Tensor]:
        variable, _graph, edges = _run(fn, multiple * step, name)
        return _vjps(edges, [variable, *inputs], cotangents, graph=False)

    for fraction in _SHRINKINGS:
        try:
            samples = list(zip(claimed, here, at(fraction), at(2 * fraction), strict=False))
        except (RuntimeError, *DOMAIN_ERRORS):  # another branch, or outside the domain
            continue
        verdicts = [_is_off(fraction * predicted, *values) for predicted, *values in samples]
        if True in verdicts or None not in verdicts:
            return Fault(reason, silent=True, functions=(name,)) if True in verdicts else True
    return False


def _is_affine(edges: list[GradientEdge], fn: AtStep, step: Tensor, name: str) -> bool:
    """Whether the Function's own VJP is the same after the `step`. Then a `detach` before it does not count."""

    def products(edges: list[GradientEdge]) -> Iterator[Tensor]:
        for node in dict.fromkeys(edge.node for edge in edges):
            cotangents = [generic(_zeros_for(node, k)) for k in range(len(internals.outputs_of_node(node)))]
            with torch.no_grad():
                found = node.apply(*cotangents)  # type: ignore[attr-defined]
            yield from tensors_in([found])

    try:
        _, _graph, moved = _run(fn, step, name)
        return bool(moved) and all(map(torch.equal, products(edges), products(moved)))
    except (RuntimeError, TypeError, *DOMAIN_ERRORS):
        return False


def _zeros_for(node: Any, output: int) -> Tensor:
    like = internals.outputs_of_node(node)[output]
    return torch.zeros(like.shape, dtype=like.dtype, device=like.device)


def _is_off(predicted: Tensor, *values: Tensor) -> bool | None:
    """Against the one-sided difference of second order of three `values`. None if that resolves nothing."""
    first, second, third = (value.detach() for value in values)
    eps, norm = torch.finfo(first.dtype).eps, functools.partial(_finite_norm, third - second + first + predicted)
    measured, bend = 2 * second - 1.5 * first - 0.5 * third, norm(first - 2 * second + third)
    rounding = 64 * eps * norm(first)
    if bend > 0.1 * norm(measured) + rounding:
        return None
    return norm(measured - predicted) > 4 * bend + rounding + max(
        thresholds.ROUGH_AGREEMENT(eps), _SMALLEST_FAULT
    ) * norm(predicted)


def _finite_norm(like: Tensor, values: Tensor) -> float:
    return float(torch.where(like.isfinite(), values, 0.0).norm())


def is_idle(cost: AtStep, step: Tensor, name: str) -> bool:
    """Whether the cost's derivative by the results of the Function `name` vanishes, as it does at an exact fit.

    That derivative is what the Function's curvature is multiplied by.
    """
    here, moved = ([value.reshape(-1) for value in _cotangents(*_run(cost, s * step, name)[1:])] for s in (0, 1))
    if list(map(len, here)) != list(map(len, moved)):
        return False
    fraction = tolerance(step.dtype) / relative_step(step.dtype)
    return not here or bool(torch.cat(here).norm() <= fraction * (torch.cat(moved) - torch.cat(here)).norm())


def relative_step(dtype: torch.dtype) -> float:
    """The fraction of x that a `step` should be."""
    return thresholds.SECOND_ORDER_PROBE(torch.finfo(dtype).eps)


def _run(fn: AtStep, step: Tensor, name: str) -> tuple[Tensor, Recorded, list[GradientEdge]]:
    variable = as_variable(step)
    graph = recorded(lambda: fn(variable))
    return variable, graph, graph.custom().get(name, [])


def _cotangents(graph: Recorded, edges: list[GradientEdge]) -> list[Tensor]:
    """That arrive at `edges` from the output."""
    if not edges:
        return []
    found = torch.autograd.grad(graph.output, edges, generic(graph.output), True, allow_unused=True)
    return [_zeros_for(*edge[:2]) if value is None else value for value, edge in zip(found, edges, strict=True)]


def _vjps(
    outputs: Sequence[Tensor] | Sequence[GradientEdge],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor] | None,
    graph: bool,
) -> Sequence[Tensor]:
    if not outputs:
        return list(map(torch.zeros_like, inputs))
    return torch.autograd.grad(outputs, inputs, cotangents, True, graph, materialize_grads=True)
