"""Place each expression of the IR among a program's statements.

An expression is computed when a statement first needs it. Inside loops it is computed as far out as its loop
variables allow (loop-invariant code motion), and reductions over the same variables share one loop (loop fusion).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from . import ir
from .ir import BOOL, I32, I64, Buffer, Node
from .operations import LEAVES, MATH, Op
from .statements import (
    Compute,
    For,
    Read,
    Statement,
    Subroutine,
    Write,
)

Index = Node | int
Place = tuple[Buffer, int]

_LARGEST_TABLE = 4096
_WORTH_A_TABLE = 6  # operations saved on each use


@dataclass
class _Scope:
    body: list[Statement] = field(default_factory=list)
    values: set[Node] = field(default_factory=set)
    tables: dict[Node, tuple[Buffer, Node]] = field(default_factory=dict)
    open: frozenset[Node] = frozenset()
    shadows: Node | None = None  # the variable of a loop inside another over the same one


def index_node(index: Index) -> Node:
    return index if isinstance(index, Node) else ir.const(index, I64)


class Scheduler(ABC):
    def __init__(self, for_a_cpu: bool = True) -> None:
        self.for_a_cpu = for_a_cpu  # which has few registers, and a cache for tables
        self._scopes = [_Scope()]
        self.body = self._scopes[0].body
        self._shadowing = False

    @abstractmethod
    def _emit_reductions(self, nodes: list[Node]) -> list[Place]:
        """Emit the loop for reductions over the same variables. Returns where each result is."""

    def read(self, buffer: Buffer, index: Index = 0, lane: Index | None = None) -> Node:
        """The element as it is now. With `lane`, the value of that one problem."""
        node = ir.opaque(ir.value_type(buffer), (buffer.varies and lane is None) or index_node(index).varies)
        self._bind(node, buffer, index_node(index), None if lane is None else index_node(lane))
        return node

    def write(self, buffer: Buffer, index: Index, value: ir.Operand, lane: Node | None = None) -> None:
        value = ir.cast(value, buffer.dtype) if isinstance(value, Node) else ir.const(value, buffer.dtype)
        self.compute([index_node(index), value])
        self._scopes[-1].body.append(Write(buffer, index_node(index), value, lane))

    def local(self, value: Node, varies: bool = True) -> Buffer:
        """A variable, for `read` and `write`, that starts as `value`."""
        buffer = Buffer("local", value.dtype, kind="local", varies=varies)
        self.write(buffer, 0, value)
        return buffer

    def range(self, start: Index, stop: Index, unroll: bool = False) -> Iterator[Index]:
        """Use as `for i in program.range(...)`; the body runs once in Python, unless it is unrolled."""
        if unroll:
            assert isinstance(start, int) and isinstance(stop, int)
            yield from range(start, stop)
            return
        var = ir.opaque(I64, varies=False)
        with self.loop(var, start, stop):
            yield var

    def in_sets(self, count: Index, size: int) -> Iterator[list[Index]]:
        """`range(0, count)`, with `size` trips in each round of the loop, and then the rest one by one."""
        count = count.attr if isinstance(count, Node) and count.op is Op.CONST else count
        rounds = count // size if isinstance(count, int) else ir.quotient(count, size)
        for number in self.range(0, rounds, unroll=isinstance(rounds, int) and rounds <= 2):
            yield [number * size + k for k in range(size)]
        for trip in self.range(rounds * size, count, unroll=isinstance(count, int)):
            yield [trip]

    def subroutine(self, build: Callable[[], None]) -> Callable[[], None]:
        """Compile `build` once. Returns a function that emits a call of it."""
        outer, self._scopes = self._scopes, [_Scope()]
        build()
        routine, self._scopes = Subroutine(self._scopes[0].body), outer
        return lambda: self.call(routine)

    def call(self, routine: Subroutine) -> None:
        self._scopes[-1].body.append(routine)

    @contextmanager
    def over(self, variables: Sequence[Node], needs: Sequence[Node]) -> Iterator[None]:
        """Loop over IR variables. The block will use `needs`, whose invariant parts are hoisted."""
        if not variables:
            yield
            return
        self.hoist(variables[0], needs)
        with self.loop(variables[0], 0, ir.extent(variables[0])), self.over(variables[1:], needs):
            yield

    def compute(self, roots: Sequence[Node]) -> None:
        """Emit every part of `roots` that the loops now open allow."""
        open_now = self._scopes[-1].open
        ready = [node for node in self._missing(roots) if node.free <= open_now]
        loops: dict[object, list[Node]] = {}
        for node in ready:
            if node.op is Op.REDUCE:
                loops.setdefault(_loop_of(node), []).append(node)
        for node in ready:
            if self.has(node):
                continue
            if table := self._table_of(node):
                self._bind(node, table[0], table[1], None)
            elif node.op is Op.REDUCE:
                together = [n for n in loops[_loop_of(node)] if not self.has(n) and not self._table_of(n)]
                for member, (total, position) in zip(together, self._emit_reductions(together), strict=True):
                    self._bind(member, total, index_node(position), None)
            else:
                self._scopes[-1].body.append(Compute(node))
                self._scopes[-1].values.add(node)

    def has(self, node: Node) -> bool:
        return node.op in LEAVES or any(node in scope.values for scope in self._visible(node))

    def _visible(self, node: Node) -> list[_Scope]:
        """The scopes in which the node's loop variables meant what they do now."""
        if self._shadowing:
            for depth in range(len(self._scopes) - 1, 0, -1):
                if self._scopes[depth].shadows in node.free:
                    return self._scopes[depth:]
        return self._scopes

    def _table_of(self, node: Node) -> tuple[Buffer, Node] | None:
        return next((scope.tables[node] for scope in self._visible(node) if node in scope.tables), None)

    def _missing(self, roots: Sequence[Node]) -> list[Node]:
        """What is still to compute, operands first. What lies under a tabulated node is not needed."""
        tabulated: set[Node] = set()

        def known(node: Node) -> bool:
            if self.has(node):
                return True
            if node.free and self._table_of(node):
                tabulated.add(node)
            return node in tabulated

        missing = ir.reachable(roots, known)
        return sorted(tabulated, key=lambda node: node.id) + missing

    def _bind(self, node: Node, buffer: Buffer, index: Node, lane: Node | None) -> None:
        self.compute([index])
        self._scopes[-1].body.append(Read(node, buffer, index, lane))
        self._scopes[-1].values.add(node)

    @contextmanager
    def _block(self, statement: Callable[[list[Statement]], Statement], var: Node | None = None) -> Iterator[None]:
        outer = self._scopes[-1]
        shadows = var if var in outer.open else None
        self._shadowing |= shadows is not None
        self._scopes.append(_Scope(open=outer.open if var is None else outer.open | {var}, shadows=shadows))
        yield
        outer.body.append(statement(self._scopes.pop().body))

    @contextmanager
    def loop(self, var: Node, start: Index, stop: Index) -> Iterator[None]:
        self.compute([index_node(start), index_node(stop)])
        with self._block(lambda body: For(var, index_node(start), index_node(stop), body), var):
            yield

    def hoist(self, var: Node, needs: Sequence[Node]) -> None:
        """Hoist what is invariant, and tabulate what depends only on loops inside this one.

        Without tables, each layer of a network would compute the whole layer before it again for
        every one of its units.
        """
        self.compute(needs)
        open_now = self._scopes[-1].open
        candidates: dict[tuple[Node, ...], list[Node]] = {}

        def settled(node: Node) -> bool:
            if self.has(node) or self._table_of(node):
                return True
            inner = tuple(sorted(node.free - open_now, key=lambda v: v.id))
            if var in node.free or node.dtype == BOOL or ir.trips(inner) > _LARGEST_TABLE:
                return False
            if self._effort(node) >= _WORTH_A_TABLE and node not in candidates.setdefault(inner, []):
                candidates[inner].append(node)
            return True

        ir.reachable(needs, settled)
        for inner, nodes in candidates.items():
            tables = [Buffer("table", node.dtype, ir.trips(inner), varies=node.varies) for node in nodes]
            with self.over(inner, nodes):
                self.compute(nodes)
                for node, table in zip(nodes, tables, strict=True):
                    self.write(table, ir.flat_index(inner), node)
            self.look_up({node: (table, ir.flat_index(inner)) for node, table in zip(nodes, tables, strict=True)})

    def look_up(self, tables: dict[Node, tuple[Buffer, Node]]) -> None:
        """In this block, read these nodes from a buffer at an index, and do not compute them."""
        self._scopes[-1].tables.update(tables)

    def pending(self, roots: Sequence[Node]) -> list[Node]:
        """What it would take to compute `roots`, operands first."""
        return [node for node in self._missing(roots) if not self._table_of(node)]

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is computed or tabulated in the block is forgotten after it."""
        self._scopes.append(_Scope(self._scopes[-1].body, open=self._scopes[-1].open))
        yield
        self._scopes.pop()

    def _effort(self, root: Node) -> int:
        nodes = self._missing([root])
        return sum(
            _WORTH_A_TABLE if node.op in MATH or node.op in (Op.REDUCE, Op.DIV, Op.SQRT) else 1
            for node in nodes
            if node.dtype not in (I32, I64) and node.op is not Op.LOAD and not self._table_of(node)
        )


def _loop_of(node: Node) -> object:
    """Reductions with equal keys can share a loop. One that depends on another, by an index, must wait."""
    return node.attr[1], node.attr[1] in node.args[0].binds
