"""The rules' vocabulary on IR nodes."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch

from ...methods.ops import EngineValue, Operators
from .. import ir
from ..ir import F32, Node
from ..operations import Op
from ..program import Program

T = TypeVar("T")


def _each(fn: Callable[..., Node], *operands: Any) -> Any:
    size = next((len(operand.items) for operand in operands if isinstance(operand, Vector)), None)
    if size is None:
        return fn(*operands)
    return Vector(fn(*[v.items[j] if isinstance(v, Vector) else v for v in operands]) for j in range(size))


class Vector(Operators):
    """One value for each unknown."""

    combined = staticmethod(_each)

    def __init__(self, items: Iterable[Node]) -> None:
        self.items = list(items)


def nodes_of(tree: Any) -> list[Node]:
    """The nodes in nested named tuples of scalars and vectors."""
    if isinstance(tree, Node):
        return [tree]
    return list(tree.items) if isinstance(tree, Vector) else [node for field in tree for node in nodes_of(field)]


def labels_of(tree: Any, path: str = "") -> list[str]:
    """For each of `nodes_of`, the names of the fields that lead to it."""
    if isinstance(tree, Node):
        return [path]
    if isinstance(tree, Vector):
        return [f"{path}.{k}" for k in range(len(tree.items))]
    fields = zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)
    return [label for name, field in fields for label in labels_of(field, f"{path}.{name}".lstrip("."))]


def rebuilt(template: T, nodes: Iterable[Node]) -> T:
    """Undo `nodes_of`."""
    supply = iter(nodes)

    def build(part: Any) -> Any:
        if isinstance(part, Node):
            return next(supply)
        if isinstance(part, Vector):
            return Vector([next(supply) for _ in part.items])
        return tuple(map(build, part)) if type(part) is tuple else type(part)(*map(build, part))

    return build(template)


class NodeOps:
    """`active` tells the lanes that hold a problem from those that only keep them company."""

    def __init__(self, program: Program, dtype: str) -> None:
        self.program, self.dtype = program, dtype
        self.finfo = torch.finfo(torch.float32 if dtype == F32 else torch.float64)
        self.active = ir.TRUE

    def _lift(self, value: ir.Operand) -> Node:
        return value if isinstance(value, Node) else ir.const(value, self.dtype)

    def where(self, condition: EngineValue, a: EngineValue, b: EngineValue) -> Any:
        return _each(lambda c, u, v: ir.where(c, u, v if isinstance(u, Node) else self._lift(v)), condition, a, b)

    def maximum(self, a: EngineValue, b: EngineValue) -> Any:
        return _each(ir.larger, a, b)

    def minimum(self, a: EngineValue, b: EngineValue) -> Any:
        return _each(ir.smaller, a, b)

    def sqrt(self, a: EngineValue) -> Any:
        return _each(ir.sqrt, a)

    def full_like(self, a: EngineValue, fill: EngineValue) -> Any:
        return _each(lambda _: self._lift(fill), a)

    def sum(self, vector: EngineValue) -> Node:
        return ir.fold("sum", vector.items, self.dtype)

    def dot(self, a: EngineValue, b: EngineValue) -> Node:
        return self.sum(a * b)

    def divided(self, vector: EngineValue, scale: EngineValue) -> Vector:
        return vector / scale

    def max(self, vector: EngineValue) -> Node:
        return functools.reduce(ir.larger, vector.items)

    def argmax(self, vector: EngineValue) -> Node:
        largest, index = self.max(vector), self._lift(0)
        for j, item in reversed(list(enumerate(vector.items))):
            index = ir.where(item >= largest, j, index)
        return index

    def all(self, vector: EngineValue) -> Node:
        return functools.reduce(operator.and_, vector.items)

    def size(self, vector: EngineValue) -> int:
        return len(vector.items)

    def is_even(self, count: EngineValue) -> Node:
        return ir.equal(2 * ir.apply(Op.FLOOR, 0.5 * count), count)

    def scalar(self, values: torch.Tensor) -> Node:
        raise NotImplementedError("methods that compute with tensors are not compiled")

    def may_hold(self, condition: EngineValue) -> bool:
        return True

    def detach_where(self, condition: EngineValue, a: EngineValue) -> Node:
        return a

    def when(self, condition: EngineValue, compute: Callable[[], T]) -> T:
        program = self.program
        outer, self.active = self.active, condition & self.active
        with program.only_if(self.active):
            result = compute()
            self.active = outer
            values = nodes_of(result)
            kept = ir.Buffer("kept", self.dtype, len(values))
            program.write_all(kept, values)
        return self._read_back(kept, result)

    def _read_back(self, buffer: ir.Buffer, like: T) -> T:
        nodes = enumerate(nodes_of(like))
        return rebuilt(like, [ir.cast(self.program.read(buffer, k), node.dtype) for k, node in nodes])

    def iterate(self, step: Callable[[T], tuple[T, EngineValue]], state: T, most: int) -> T:
        program, kept = self.program, ir.Buffer("iterated", self.dtype, len(nodes_of(state)))
        program.write_all(kept, nodes_of(state))
        going, trips = program.local(self.active), program.local(ir.const(0, ir.I64), varies=False)
        with program.repeat():
            old, wanted = self._read_back(kept, state), program.read(going)
            new, onward = step(old)
            program.compute([wanted & onward])
            program.write_all(
                kept, [ir.where(wanted, *pair) for pair in zip(nodes_of(new), nodes_of(old), strict=True)]
            )
            program.write(going, 0, wanted & onward)
            program.write(trips, 0, program.read(trips) + 1)
            program.leave_unless(program.read(going) & (program.read(trips) < most))
        return self._read_back(kept, state)
