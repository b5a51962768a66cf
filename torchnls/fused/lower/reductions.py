"""Sums, norms, extrema, and the normalisations that are built from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch

from ...runtime.errors import Unsupported
from .. import ir
from ..ir import Node, apply, where
from ..operations import Op
from .array import Array, ir_type, mapped, reduced, replaced, summed
from .index import Affine, Index, require_constant
from .registry import RULES, Args, Element, lowers

_UNROLLED_SCAN = 64
_LONGEST_SCAN = 512


def _axes(array: Array, dim: int | Sequence[int] | None) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(array.ndim)
    return sorted(d % array.ndim for d in dims) if array.ndim else []


def _squeezed(a: Args, kept: Array, axes: Sequence[int]) -> Element:
    """The result of a reduction, from one that kept its axes."""

    def element(index: Index) -> Node:
        rest = iter(index)
        return kept[tuple(Affine() if axis in axes else next(rest) for axis in range(kept.ndim))]

    return kept.__getitem__ if len(a.shape) == kept.ndim else element


def _reduction(names: str, compute: Callable[[Args, Array, list[int]], Array]) -> None:
    def rule(a: Args) -> Element:
        axes = _axes(a.self, a.dim)
        return _squeezed(a, compute(a, mapped(lambda v: v, a.dtype, a.self), axes), axes)

    RULES.update(dict.fromkeys(names.split(), rule))


def _each(fn: Callable[..., Node], *arrays: Array) -> Array:
    return mapped(fn, arrays[0].dtype, *arrays)


def _count(x: Array, axes: Sequence[int]) -> int:
    return math.prod(x.shape[axis] for axis in axes)


def _mean(x: Array, axes: Sequence[int]) -> Array:
    return _each(lambda total: total / _count(x, axes), reduced("sum", x, axes))


def _scatter_about_mean(x: Array, axes: Sequence[int]) -> Array:
    return reduced("sum", _each(lambda v, mean: (v - mean) * (v - mean), x, _mean(x, axes)), axes)


def _variance(a: Args, x: Array, axes: list[int]) -> Array:
    correction = a.array(1 if a.correction is None else a.correction)
    return _each(lambda total, c: total / ir.larger(_count(x, axes) - c, 0), _scatter_about_mean(x, axes), correction)


def _extreme(kind: ir.Reduction, x: Array, axes: Sequence[int]) -> Array:
    """As the mean of the elements that attain it, which shares the derivative among ties as torch does."""
    best = reduced(kind, x, axes)
    if not x.dtype.is_floating_point:
        return best
    total = reduced("sum", _each(lambda v, b: where(ir.equal(v, b), v, 0), x, best), axes)
    return _each(lambda t, ties: t / ties, total, reduced("sum", _each(ir.equal, x, best), axes))


def _root_of_sum(total: Node) -> Node:
    """At zero, torch's norms have the derivative 0 where the square root's is infinite."""
    return where(ir.equal(total, 0), 0, ir.sqrt(total))


def norm(x: Array, axes: Sequence[int], order: Array | float) -> Array:
    if isinstance(order, Array):
        total = reduced("sum", _each(lambda v, p: apply(Op.POW, abs(v), p), x, order), axes)
        return _each(lambda t, p: where(ir.equal(t, 0) & (p > 0), 0, apply(Op.POW, t, 1 / p)), total, order)
    if order == 2:
        return _each(_root_of_sum, reduced("sum", _each(lambda v: v * v, x), axes))
    if order == 0:
        return reduced("sum", _each(lambda v: ir.cast(~ir.equal(v, 0), v.dtype), x), axes)
    if order == 1:
        return reduced("sum", _each(abs, x), axes)
    return _extreme("max" if order > 0 else "min", _each(abs, x), axes)


def _log_sum_exp(x: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """As a shift, and the sum of the shifted exponentials."""
    # Rounding makes the shift a constant to the derivative, and any value near the maximum will do.
    shift = _each(lambda top: where(abs(top) < math.inf, apply(Op.FLOOR, top), 0), reduced("max", x, axes))
    return shift, reduced("sum", _each(lambda v, s: apply(Op.EXP, v - s), x, shift), axes)


_reduction("sum", lambda a, x, axes: reduced("sum", x, axes))
_reduction("nansum", lambda a, x, axes: reduced("sum", _each(lambda v: where(ir.is_nan(v), 0, v), x), axes))
_reduction("prod", lambda a, x, axes: reduced("prod", x, axes))
_reduction("mean", lambda a, x, axes: _mean(x, axes))
_reduction("amax any", lambda a, x, axes: _extreme("max", x, axes))
_reduction("amin all", lambda a, x, axes: _extreme("min", x, axes))
_reduction("var", _variance)
_reduction("std", lambda a, x, axes: _each(_root_of_sum, _variance(a, x, axes)))
_reduction("linalg_vector_norm", lambda a, x, axes: norm(x, axes, a.ord))
_reduction("norm", lambda a, x, axes: norm(x, axes, 2 if a.p is None else a.p))
_reduction("logsumexp", lambda a, x, axes: _each(lambda s, t: s + apply(Op.LOG, t), *_log_sum_exp(x, axes)))


@lowers("_softmax", "_safe_softmax")
def _softmax(a: Args) -> Element:
    shift, total = _log_sum_exp(a.self, _axes(a.self, a.dim))
    return _each(lambda v, s, t: apply(Op.EXP, v - s) / t, a.self, shift, total).__getitem__


@lowers("_log_softmax")
def _log_softmax(a: Args) -> Element:
    shift, total = _log_sum_exp(a.self, _axes(a.self, a.dim))
    return _each(lambda v, s, t: v - s - apply(Op.LOG, t), a.self, shift, total).__getitem__


def _position_of(kind: ir.Reduction, x: Array, axes: Sequence[int]) -> Array:
    """The first position of the extremum, counted through `axes` in order."""
    best = reduced(kind, x, axes)

    def position(index: Index) -> Node:
        flat = Affine()
        for axis in axes:
            flat = flat.times(x.shape[axis]).plus(index[axis])
        return where(ir.equal(x[index], best[index]) | ir.is_nan(x[index]), flat.node(), _count(x, axes))

    return reduced("min", Array(x.shape, torch.int64, position), axes)


def _extremum(kind: ir.Reduction) -> None:
    def value(a: Args) -> Element | tuple[Element, ...]:
        axes = _axes(a.self, a.dim)
        if a.dim is None or not axes:
            return _squeezed(a, _extreme(kind, a.self, axes), axes)
        # With `dim`, torch gives the whole derivative to the first of equal extrema.
        first = _position_of(kind, a.self, axes)
        chosen = Array(a.self.shape, a.dtype, lambda i: where(ir.equal(first[i], i[axes[0]].node()), a.self[i], 0))
        return _squeezed(a, reduced("sum", chosen, axes), axes), _squeezed(a, first, axes)

    def position(a: Args) -> Element:
        axes = _axes(a.self, a.dim)
        return _squeezed(a, _position_of(kind, a.self, axes), axes)

    RULES[kind], RULES["arg" + kind] = value, position


_extremum("max")
_extremum("min")


def _scan(kind: ir.Reduction) -> None:
    def rule(a: Args) -> Element:
        if not a.shape:
            return lambda i: a.at(a.self)
        axis = a.axis(a.dim)
        size, dtype = a.shape[axis], ir_type(a.dtype)
        if size > _LONGEST_SCAN:
            raise Unsupported(f"the residual has a cumulative {kind} over more than {_LONGEST_SCAN} elements")

        def term(outer: Index, inner: Index) -> Node:
            value = a.at(a.self, replaced(outer, axis, inner[0]))
            return where(inner[0].node() <= outer[axis].node(), value, ir.neutral(kind, dtype))

        masked = summed([size], term, kind, dtype)

        def element(index: Index) -> Node:
            at = index[axis]
            if size > _UNROLLED_SCAN or at.from_data:
                return masked(index)
            require_constant(at)
            return ir.fold(
                kind, [a.at(a.self, replaced(index, axis, Affine(k))) for k in range(at.constant + 1)], dtype
            )

        return element

    RULES["cum" + kind] = rule


_scan("sum")
_scan("prod")


def _affine_output(a: Args, normalised: Element, position: Callable[[Index], Index]) -> Element:
    def element(index: Index) -> Node:
        value = normalised(index) if a.weight is None else normalised(index) * a.at(a.weight, position(index))
        return value if a.bias is None else value + a.at(a.bias, position(index))

    return element


@lowers("native_layer_norm")
def _layer_norm(a: Args) -> Element:
    x = a.input
    axes = list(range(x.ndim - len(a.normalized_shape), x.ndim))
    spread = _each(lambda s, eps: 1 / ir.sqrt(s / _count(x, axes) + eps), _scatter_about_mean(x, axes), a.eps)
    normalised = _each(lambda v, mean, s: (v - mean) * s, x, _mean(x, axes), spread)
    return _affine_output(a, normalised.__getitem__, lambda i: i)


@lowers("native_batch_norm")
def _batch_norm(a: Args) -> Element:
    if a.training:
        raise Unsupported("the residual normalises by batch statistics")

    def normalised(i: Index) -> Node:
        return (a.at(a.input, i) - a.at(a.running_mean, i[1:2])) / ir.sqrt(a.at(a.running_var, i[1:2]) + a.at(a.eps))

    return _affine_output(a, normalised, lambda i: i[1:2])


@lowers("_cdist_forward")
def _distances(a: Args) -> Element:
    def gap(i: Index) -> Node:
        return a.x1[(*i[:-2], i[-1])] - a.x2[(*i[:-3], *i[-2:])]

    axes = [len(a.shape)]
    return _squeezed(a, norm(Array((*a.shape, a.x1.shape[-1]), a.dtype, gap), axes, a.p), axes)


@lowers("dist")
def _distance(a: Args) -> Element:
    gap = mapped(lambda u, v: u - v, a.dtype, a.self, a.other)
    return _squeezed(a, norm(gap, range(gap.ndim), a.p), range(gap.ndim))
