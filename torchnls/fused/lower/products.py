"""Dot, matrix and cross products. `matmul`, `einsum` and `nn.Linear` all arrive as these."""

from __future__ import annotations

from collections.abc import Callable

from .. import ir
from ..ir import Node
from .array import Array, ir_type, replaced, summed
from .index import Affine, Index, branch, require_constant
from .registry import Args, Element, lowers


def _contraction(a: Args, left: Array, right: Array) -> Element:
    """`left @ right` for vectors, matrices and batches of matrices."""

    def term(outer: Index, inner: Index) -> Node:
        if right.ndim == 1:
            return left[(*outer, *inner)] * right[inner]
        return left[(*outer[:-1], *inner)] * right[(*outer[:-2], *inner, outer[-1])]

    return summed(left.shape[-1:], term, "sum", ir_type(a.dtype))


def _tensors(a: Args) -> list[Array]:
    return [value for name, value in a.values.items() if name not in ("alpha", "beta", "out", "out_dtype")]


@lowers("dot", "vdot", "mv", "mm", "bmm")
def _product(a: Args) -> Element:
    return _contraction(a, *_tensors(a))


def _scaled_sum(a: Args, product: Element) -> Element:
    def element(index: Index) -> Node:
        beta = a.at(a.beta)
        start = a.at(a.self, index) * beta
        # With beta = 0, torch ignores `self` even where it is NaN.
        return product(index) * a.at(a.alpha) + (start if beta.equals(1) else ir.where(ir.equal(beta, 0), 0, start))

    return element


@lowers("addmv", "addmm", "baddbmm")
def _product_and_sum(a: Args) -> Element:
    return _scaled_sum(a, _contraction(a, *_tensors(a)[1:]))


@lowers("addr")
def _outer_product_and_sum(a: Args) -> Element:
    return _scaled_sum(a, lambda i: a.at(a.vec1, i[:1]) * a.at(a.vec2, i[1:]))


@lowers("trace")
def _trace(a: Args) -> Element:
    return summed([min(a.self.shape)], lambda _, k: a.self[k + k], "sum", ir_type(a.dtype))


def _by_cases(position: Affine, case: Callable[[int], Node]) -> Node:
    """`case(position)`, for a position among three."""
    require_constant(position)
    return branch(position, 1, lambda _: case(0), lambda p: branch(p, 2, lambda _: case(1), lambda _: case(2)))


@lowers("linalg_cross")
def _cross(a: Args) -> Element:
    axis = a.axis(a.dim)

    def element(index: Index) -> Node:
        def component(k: int) -> Node:
            first, second = (replaced(index, axis, Affine((k + shift) % 3)) for shift in (1, 2))
            return a.self[first] * a.other[second] - a.self[second] * a.other[first]

        return _by_cases(index[axis], component)

    return element
