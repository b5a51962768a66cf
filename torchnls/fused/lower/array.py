"""Lazy arrays of IR nodes, and the combinators that the rules for operations are written with."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

import torch

from ...runtime.errors import Unsupported
from .. import ir
from ..ir import BOOL, F32, F64, I32, I64, Node
from .domain import Domain
from .index import Affine, Index, Refine

_TYPES = {torch.float32: F32, torch.float64: F64, torch.int64: I64, torch.bool: BOOL} | dict.fromkeys(
    (torch.int32, torch.int16, torch.int8, torch.uint8), I32
)
_DEEPEST = 40
_UNROLLED_TERMS = 4
_LONGEST_PRODUCT = 64


def ir_type(dtype: torch.dtype) -> str:
    if dtype not in _TYPES:
        raise Unsupported(f"the residual computes in {dtype}")
    return _TYPES[dtype]


def convert(value: Node, dtype: torch.dtype) -> Node:
    """Cast, wrapping around as the narrow integer types do."""
    value = ir.cast(value, ir_type(dtype))
    if dtype == torch.uint8:
        return value & 255
    if dtype in (torch.int8, torch.int16):
        spare = 32 - 8 * dtype.itemsize
        return (value << spare) >> spare
    return value


class _Depth(threading.local):
    value = 0


_depth = _Depth()


class _TooDeep(Exception):
    def __init__(self, array: Array, index: Index) -> None:
        self.array, self.index = array, index


class Array:
    """Elements are made on demand, once each. `weak` marks a Python number, as type promotion does.

    Make arrays when a rule is applied, never inside `element`: `force` relies on meeting them again.
    """

    def __init__(
        self, shape: Sequence[int], dtype: torch.dtype, element: Callable[[Index], Node], weak: bool = False
    ) -> None:
        self.shape, self.dtype, self.weak = tuple(shape), dtype, weak
        self._element = element
        self._made: dict[Index, Node | Refine] = {}

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Index) -> Node:
        """The element at `index`, which is broadcast from the right."""
        index = tuple(
            Affine() if size == 1 else i for i, size in zip(index[len(index) - self.ndim :], self.shape, strict=True)
        )
        made = self._made.get(index)
        if isinstance(made, Refine):
            raise made.with_traceback(None)
        if made is None:
            if _depth.value >= _DEEPEST:
                raise _TooDeep(self, index)
            _depth.value += 1
            try:
                made = self._made[index] = ir.cast(self._element(index), ir_type(self.dtype))
            finally:
                _depth.value -= 1
        return made

    def force(self, index: Index) -> Node:
        """`self[index]`, however long the chain of operations: deep elements are made first."""
        pending = [(self, index)]
        while True:
            array, at = pending[-1]
            try:
                value = array[at]
            except _TooDeep as deeper:
                pending.append((deeper.array, deeper.index))
                continue
            except Refine as request:
                if len(pending) == 1:
                    raise
                array._made[at] = request  # for the loop's owner, which the next attempt passes through
            pending.pop()
            if not pending:
                return value


def constant(value: float, dtype: torch.dtype) -> Array:
    return Array((), dtype, lambda _: ir.const(value, ir_type(dtype)), weak=True)


def mapped(fn: Callable[..., Node], dtype: torch.dtype, *operands: Array) -> Array:
    """`fn` of the broadcast operands, each converted to `dtype` first."""
    ndim = max(a.ndim for a in operands)
    sizes = [[a.shape[axis] for a in operands if a.ndim >= -axis] for axis in range(-ndim, 0)]
    shape = [0 if 0 in choices else max(choices) for choices in sizes]
    return Array(shape, dtype, lambda i: fn(*[ir.cast(a[i], ir_type(dtype)) for a in operands]))


def replaced(index: Index, axis: int, value: Affine) -> Index:
    return (*index[:axis], value, *index[axis + 1 :])


def summed(
    shape: Sequence[int], term: Callable[[Index, Index], Node], kind: ir.Reduction, dtype: str
) -> Callable[[Index], Node]:
    """`lambda outer: Σ term(outer, inner)` over `inner` in `shape`; or its "max", "min" or "prod"."""
    domain = Domain(shape, _LONGEST_PRODUCT if kind == "prod" else _UNROLLED_TERMS)

    def total(outer: Index) -> Node:
        groups = domain.visit(lambda inner: ir.cast(term(outer, inner), dtype))
        if kind == "prod" and any(groups):
            raise Unsupported(f"the residual has a product of more than {_LONGEST_PRODUCT} factors")
        parts = [
            ir.reduce(kind, variables, ir.fold(kind, [value for _, value in terms], dtype))
            for variables, terms in groups.items()
        ]
        return ir.fold(kind, parts, dtype)

    return total


def reduced(kind: ir.Reduction, array: Array, axes: Sequence[int]) -> Array:
    """Reduce over `axes`, which stay with size 1."""

    def term(outer: Index, inner: Index) -> Node:
        for axis, position in zip(axes, inner, strict=True):
            outer = replaced(outer, axis, position)
        return array[outer]

    dtype = ir_type(array.dtype)
    element = summed([array.shape[axis] for axis in axes], term, kind, I32 if dtype == BOOL else dtype)
    return Array([1 if axis in axes else size for axis, size in enumerate(array.shape)], array.dtype, element)
