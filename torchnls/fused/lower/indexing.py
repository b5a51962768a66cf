"""Reads and writes at positions that a tensor gives."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch

from ...runtime.errors import Unsupported
from .. import ir
from ..ir import BOOL, I64, Node
from ..operations import Op
from .array import Array, ir_type, mapped, replaced, summed
from .index import Affine, Index
from .registry import Args, Element, lowers

_MOST_WRITES = 64


class _Position(NamedTuple):
    safe: Affine
    valid: Node


def _position(value: Node, size: int, wrap: bool) -> _Position:
    """Always inside the array, so that a bad index never touches other memory."""
    value = ir.cast(value, I64)
    value = ir.where(value < 0, value + size, value) if wrap else value
    safe = ir.smaller(ir.larger(value, 0), size - 1)
    # torch has checked the indices that all problems share, during the recording.
    return _Position(Affine.of(safe, size), ir.equal(safe, value) if value.varies else ir.const(True, BOOL))


def _spoiled_unless(positions: Iterable[_Position], value: Node) -> Node:
    """A problem with an index out of range becomes NaN, and so gets a status."""
    for position in positions:
        if position.valid.op is not Op.CONST:
            if value.dtype not in ir.FLOATS:
                raise Unsupported("the residual looks up integers by an index that differs between problems")
            value = ir.where(position.valid, value, math.nan)
    return value


def _read(source: Array, index: Index, axis: int, value: Node) -> Node:
    position = _position(value, source.shape[axis], wrap=False)
    return _spoiled_unless([position], source[replaced(index, axis, position.safe)])


@lowers("index_select")
def _index_select(a: Args) -> Element:
    axis = a.axis(a.dim)
    return lambda i: _read(a.self, i, axis, a.index[i[axis : axis + 1]])


@lowers("gather")
def _gather(a: Args) -> Element:
    return lambda i: _read(a.self, i, a.axis(a.dim), a.index[i])


@lowers("embedding")
def _embedding(a: Args) -> Element:
    return lambda i: _read(a.weight, (Affine(), i[-1]), 0, a.indices[i[:-1]])


class _Advanced:
    """The layout of `source[indices]`: index tensors broadcast into one block of axes."""

    def __init__(self, source: Array, indices: Sequence[Array | None]) -> None:
        self.source = source
        self.given = {axis: index for axis, index in enumerate(indices) if index is not None}
        if any(index.dtype in (torch.bool, torch.uint8) for index in self.given.values()):
            raise Unsupported("the residual selects by a mask that differs between problems (use torch.where)")
        self.block = mapped(lambda *values: values[0], torch.int64, *self.given.values()).shape
        adjacent = max(self.given) - min(self.given) == len(self.given) - 1
        self.start = min(self.given) if adjacent else 0

    def positions(self, inner: Index) -> dict[int, _Position]:
        return {axis: _position(index[inner], self.source.shape[axis], wrap=True) for axis, index in self.given.items()}


@lowers("index")
def _index(a: Args) -> Element:
    layout = _Advanced(a.self, a.indices)
    stop = layout.start + len(layout.block)

    def element(index: Index) -> Node:
        positions = layout.positions(index[layout.start : stop])
        rest = iter(index[: layout.start] + index[stop:])
        source = tuple(positions[axis].safe if axis in positions else next(rest) for axis in range(a.self.ndim))
        return _spoiled_unless(positions.values(), a.self[source])

    return element


_Write = Callable[[Index, Index], tuple[dict[int, _Position], Node]]


def _scattered(a: Args, writes: Sequence[int], write: _Write, accumulate: bool) -> Element:
    """`a.self` after writes. `write(element, k)` gives the target and the value of the k-th."""

    def outcome(index: Index, k: Index, otherwise: Node) -> Node:
        positions, value = write(index, k)
        for axis, position in positions.items():
            value = ir.where(ir.equal(position.safe.node(), index[axis].node()), value, otherwise)
        return _spoiled_unless(positions.values(), value)

    if accumulate:
        added = summed(writes, lambda index, k: outcome(index, k, a.at(0)), "sum", ir_type(a.dtype))
        if math.prod(writes) * math.prod(a.shape) <= _MOST_WRITES**3:
            return lambda index: a.self[index] + added(index)
    if accumulate or math.prod(writes) > _MOST_WRITES:
        raise Unsupported(f"the residual scatters to {math.prod(writes)} positions that a tensor gives")

    def element(index: Index) -> Node:
        value = a.self[index]
        for k in itertools.product(*map(range, writes)):
            value = outcome(index, tuple(map(Affine, k)), value)
        return value

    return element


@lowers("index_put", "_index_put_impl")
def _index_put(a: Args) -> Element:
    values = a.values["values"]
    given = [(axis, index) for axis, index in enumerate(a.indices) if index is not None]
    if len(given) == 1 and given[0][1].dtype == torch.bool and math.prod(values.shape) == 1:
        ((axis, mask),) = given
        single = (Affine(),) * values.ndim
        return lambda i: ir.where(
            mask[i[axis : axis + mask.ndim]],
            a.self[i] + a.at(values, single) if a.accumulate else a.at(values, single),
            a.self[i],
        )

    layout = _Advanced(a.self, a.indices)

    def write(index: Index, k: Index) -> tuple[dict[int, _Position], Node]:
        rest = tuple(i for axis, i in enumerate(index) if axis not in layout.given)
        padding = (Affine(),) * values.ndim
        return layout.positions(k), a.at(values, padding + rest[: layout.start] + k + rest[layout.start :])

    return _scattered(a, layout.block, write, a.accumulate)


def _along_axis(a: Args, position: Callable[[Index], Node], source: Array, accumulate: bool) -> Element:
    axis = a.axis(a.dim)

    def write(index: Index, k: Index) -> tuple[dict[int, _Position], Node]:
        at = replaced(index, axis, k[0])
        value = a.at(source, at) * a.at(1 if a.alpha is None else a.alpha)
        return {axis: _position(position(at), a.shape[axis], wrap=True)}, value

    return _scattered(a, [a.index.shape[axis] if a.index.ndim > 1 else math.prod(a.index.shape)], write, accumulate)


def _listed(a: Args) -> Callable[[Index], Node]:
    return lambda at: a.index[(at[a.axis(a.dim)],)]


@lowers("index_add")
def _index_add(a: Args) -> Element:
    return _along_axis(a, _listed(a), a.source, accumulate=True)


@lowers("index_copy", "index_fill")
def _index_copy(a: Args) -> Element:
    return _along_axis(a, _listed(a), a.value if a.source is None else a.source, accumulate=False)


def _scatter(a: Args, accumulate: bool) -> Element:
    axis = a.axis(a.dim)
    if a.reduce or any(size != a.shape[other] for other, size in enumerate(a.index.shape) if other != axis):
        raise Unsupported("the residual scatters with reduce=, or to a part of a tensor")
    return _along_axis(a, a.index.__getitem__, a.value if a.src is None else a.src, accumulate)


lowers("scatter")(lambda a: _scatter(a, accumulate=False))
lowers("scatter_add")(lambda a: _scatter(a, accumulate=True))
