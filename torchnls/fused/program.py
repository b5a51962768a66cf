"""Build a kernel's statements: the scheduler's loops and memory, with reductions, branches and atomics."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from . import ir
from .ir import F64, Buffer, Node
from .reduction import emit_reductions
from .scheduler import Index, Place, Scheduler, index_node
from .statements import (
    Bind,
    FetchAndAdd,
    If,
    LeaveIf,
    Prefetch,
    Repeat,
)


class Program(Scheduler):
    def _emit_reductions(self, nodes: list[Node]) -> list[Place]:
        return emit_reductions(self, nodes)

    def fetch_and_add(self, buffer: Buffer, index: int, amount: Node) -> Node:
        node = ir.opaque(buffer.dtype, varies=False)
        self.compute([amount])
        self._scopes[-1].body.append(FetchAndAdd(node, buffer, index_node(index), amount))
        return node

    def prefetch(self, buffer: Buffer, index: Node) -> None:
        self.compute([index])
        self._scopes[-1].body.append(Prefetch(buffer, index))

    def bind(self, buffer: Buffer, source: Buffer, first: Node, stride: Node) -> None:
        self.compute([first, stride])
        self._scopes[-1].body.append(Bind(buffer, source, first, stride))

    def across_lanes(self, buffer: Buffer, index: Index, lanes: int) -> Node:
        """The sum of one element over the lanes, in float64."""
        return ir.fold("sum", [ir.cast(self.read(buffer, index, lane), F64) for lane in range(lanes)], F64)

    def write_all(self, buffer: Buffer, values: Sequence[Node]) -> None:
        self.compute(values)
        for index, value in enumerate(values):
            self.write(buffer, index, value)

    def unrolled(self, count: Index, by: int) -> Iterator[Index]:
        return (trip for trips in self.in_sets(count, by) for trip in trips)

    @contextmanager
    def only_if(self, condition: Node) -> Iterator[None]:
        """Run the block, for all problems, if the condition holds for any."""
        condition = ir.any_problem(condition)
        self.compute([condition])
        with self._block(lambda body: If(condition, body)):
            yield

    @contextmanager
    def repeat(self) -> Iterator[None]:
        with self._block(Repeat):
            yield

    def leave_unless(self, condition: Node) -> None:
        """Leave the enclosing `repeat` if the condition holds for no problem."""
        done = ~ir.any_problem(condition)
        self.compute([done])
        self._scopes[-1].body.append(LeaveIf(done))
