"""Storages as flat arrays. Every view is index arithmetic on one, and a write makes a new version."""

from __future__ import annotations

import torch

from ...runtime.errors import Unsupported
from ...trace.record import Ref
from .. import ir
from ..ir import Node
from .array import Array, replaced
from .index import Affine, Index, index_of, offset_of, within
from .registry import Element


class Storage:
    def __init__(self, flat: Array, whole: tuple[Ref, Array] | None = None) -> None:
        self._flat = flat
        self._whole = whole  # the window through which it was last written, to skip the arithmetic

    @staticmethod
    def holding(ref: Ref, values: Array) -> Storage:
        """The storage of a new result."""

        def element(at: Index) -> Node:
            return values[index_of(at[0].plus(-ref.offset), ref.shape, ref.strides)[0]]

        return Storage(flat_array(ref.dtype, element), (ref, values))

    def view(self, ref: Ref) -> Array:
        if self._whole and self._whole[0] == ref:
            return self._whole[1]
        if ref.dtype != self._flat.dtype:
            return unsupported(ref, f"the residual computes in {self._flat.dtype}, and views that as {ref.dtype}")
        return Array(ref.shape, ref.dtype, lambda i: self._flat[(offset_of(i, ref.strides, ref.offset),)])

    def written(self, ref: Ref, values: Array) -> Storage:
        """This storage after `values` are copied into the window `ref`."""
        if 0 in ref.shape:
            return self
        axes = sorted((a for a in range(len(ref.shape)) if ref.shape[a] > 1), key=lambda a: ref.strides[a])
        span = 1
        for axis in axes:
            if ref.strides[axis] < span or ref.dtype != self._flat.dtype:
                raise Unsupported("the residual writes through a view that overlaps itself or changes the dtype")
            span += (ref.shape[axis] - 1) * ref.strides[axis]

        def element(at: Index) -> Node:
            index, leftover = index_of(at[0].plus(-ref.offset), ref.shape, ref.strides)

            def old() -> Node:
                return self._flat[at]

            def check(index: Index, unchecked: list[int]) -> Node:
                if not unchecked:
                    return values[index]
                axis = unchecked[0]
                return within(
                    index[axis],
                    ref.shape[axis],
                    lambda i: check(replaced(index, axis, i), unchecked[1:]),
                    old,
                )

            return within(leftover, 1, lambda _: check(index, axes), old)

        return Storage(flat_array(ref.dtype, element), (ref, values))


def flat_array(dtype: torch.dtype, element: Element) -> Array:
    # A storage is never broadcast, so its length only has to differ from 1.
    return Array((-1,), dtype, element)


def unsupported(ref: Ref, reason: str) -> Array:
    """An array that fails only if it is needed: a result that is never used is no obstacle."""

    def element(index: Index) -> Node:
        raise Unsupported(reason)

    return Array(ref.shape, ref.dtype, element)


def selected(values: list[Node], position: Affine) -> Node:
    """`values[position]`, for values that live in registers."""
    value = values[position.low]
    for k in range(position.low + 1, position.high + 1):
        value = ir.where(ir.equal(position.node(), k), values[k], value)
    return value
