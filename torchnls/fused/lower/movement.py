"""Operations that copy elements to fixed places. Views need no rules: see `storage`."""

from __future__ import annotations

import itertools
import math

from .. import ir
from ..ir import Node
from .array import Array, replaced
from .index import Affine, Index, branch, divide, index_of, offset_of, within
from .registry import RULES, Args, Element, lowers


def _concatenated(a: Args, parts: list[Array], axis: int) -> Element:
    parts = [part for part in parts if 0 not in part.shape]
    starts = [0, *itertools.accumulate(part.shape[axis] for part in parts)]

    def among(index: Index, position: Affine, first: int, last: int) -> Node:
        if first == last:
            return a.at(parts[first], replaced(index, axis, position.plus(-starts[first])))
        middle = (first + last + 1) // 2
        return branch(
            position,
            starts[middle],
            lambda p: among(index, p, first, middle - 1),
            lambda p: among(index, p, middle, last),
        )

    return lambda index: among(index, index[axis], 0, len(parts) - 1)


@lowers("cat")
def _cat(a: Args) -> Element:
    return _concatenated(a, list(a.tensors), a.axis(a.dim))


@lowers("stack")
def _stack(a: Args) -> Element:
    axis = a.axis(a.dim)

    def unsqueezed(part: Array) -> Array:
        shape = (*part.shape[:axis], 1, *part.shape[axis:])
        return Array(shape, part.dtype, lambda i: part[(*i[:axis], *i[axis + 1 :])])

    return _concatenated(a, [unsqueezed(part) for part in a.tensors], axis)


@lowers("flip")
def _flip(a: Args) -> Element:
    axes = {a.axis(dim) for dim in a.dims}
    return lambda index: a.self[
        tuple(i.times(-1).plus(a.shape[axis] - 1) if axis in axes else i for axis, i in enumerate(index))
    ]


@lowers("roll")
def _roll(a: Args) -> Element:
    def element(index: Index) -> Node:
        if not a.dims:
            strides = tuple(math.prod(a.shape[axis + 1 :]) for axis in range(len(a.shape)))
            flat = divide(offset_of(index, strides, -a.shifts[0]), math.prod(a.shape))[1]
            return a.self[index_of(flat, a.shape, strides)[0]]
        for shift, axis in zip(a.shifts, map(a.axis, a.dims), strict=True):
            index = replaced(index, axis, divide(index[axis].plus(-shift), a.shape[axis])[1])
        return a.self[index]

    return element


@lowers("repeat")
def _repeat(a: Args) -> Element:
    shape = a.self.shape
    return lambda index: a.self[
        tuple(divide(i, size)[1] for i, size in zip(index[len(index) - len(shape) :], shape, strict=True))
    ]


@lowers("constant_pad_nd")
def _pad(a: Args) -> Element:
    def element(index: Index, done: int = 0) -> Node:
        if 2 * done == len(a.pad):
            return a.self[index]
        axis = len(index) - 1 - done
        return within(
            index[axis].plus(-a.pad[2 * done]),
            a.self.shape[axis],
            lambda position: element(replaced(index, axis, position), done + 1),
            lambda: a.at(a.value),
        )

    return element


RULES["tril"] = lambda a: lambda i: ir.where(i[-1].node() <= i[-2].node() + a.diagonal, a.self[i], 0)
RULES["triu"] = lambda a: lambda i: ir.where(i[-1].node() >= i[-2].node() + a.diagonal, a.self[i], 0)


@lowers("diag_embed")
def _diag_embed(a: Args) -> Element:
    rows, columns = a.axis(a.dim1), a.axis(a.dim2)

    def element(index: Index) -> Node:
        batch = tuple(i for axis, i in enumerate(index) if axis not in (rows, columns))
        on_diagonal = ir.equal(index[columns].node(), index[rows].node() + a.offset)
        along = index[rows if a.offset >= 0 else columns]
        value = within(along, a.self.shape[-1], lambda k: a.self[(*batch, k)], lambda: a.at(0))
        return ir.where(on_diagonal, value, 0)

    return element
