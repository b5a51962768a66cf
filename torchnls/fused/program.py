"""Statements around the IR's expressions, and the scheduler that places each expression in them.

An expression is computed when a statement first needs it. Inside loops it is computed as far out
as its loop variables allow, and reductions over the same variables share one loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from . import ir
from .ir import BOOL, F64, I32, I64, Buffer, Node
from .reduction import emit_reductions

Index = Node | int

_LARGEST_TABLE = 4096
_WORTH_A_TABLE = 6  # operations saved on each use


class Compute(NamedTuple):
    node: Node


class Read(NamedTuple):
    node: Node
    buffer: Buffer
    position: Node
    lane: Node | None


class Write(NamedTuple):
    buffer: Buffer
    position: Node
    value: Node
    lane: Node | None


class FetchAndAdd(NamedTuple):
    """Atomic. `node` is the value before."""

    node: Node
    buffer: Buffer
    position: Node
    amount: Node


class Prefetch(NamedTuple):
    """A hint for a CPU's cache. It reads nothing, so the position may lie anywhere."""

    buffer: Buffer
    position: Node


class Bind(NamedTuple):
    """From here on, `buffer[k]` is `source[first + k * stride]`. For a GPU, whose lanes each have an address."""

    buffer: Buffer
    source: Buffer
    first: Node
    stride: Node


class For(NamedTuple):
    var: Node
    start: Node
    stop: Node
    body: list[Statement]


class If(NamedTuple):
    condition: Node
    body: list[Statement]


class Repeat(NamedTuple):
    body: list[Statement]


class LeaveIf(NamedTuple):
    """Leaves the innermost `Repeat`."""

    condition: Node


@dataclass(eq=False)
class Subroutine:
    """Takes no arguments: it works on scratch buffers. Also the statement that calls it."""

    body: list[Statement]


Statement = Compute | Read | Write | FetchAndAdd | Prefetch | Bind | For | If | Repeat | LeaveIf | Subroutine


class Block(NamedTuple):
    """Code for the problems that run side by side, which leaves it to a back end to feed them.

    The back end fills `inputs` and the problem's tiles, and zeroes and collects `outputs`. It adds up `sums` over the
    batch. A lane without a problem gets zeros for its inputs. The first output holds flags, which are mostly zero.
    """

    body: list[Statement]
    inputs: list[Buffer]
    outputs: list[Buffer]
    sums: list[Buffer]


@dataclass
class _Scope:
    body: list[Statement] = field(default_factory=list)
    values: set[Node] = field(default_factory=set)
    tables: dict[Node, tuple[Buffer, Node]] = field(default_factory=dict)
    open: frozenset[Node] = frozenset()
    shadows: Node | None = None  # the variable of a loop inside another over the same one


def _node(index: Index) -> Node:
    return index if isinstance(index, Node) else ir.const(index, I64)


class Program:
    def __init__(self, for_a_cpu: bool = True) -> None:
        self.for_a_cpu = for_a_cpu  # which has few registers, and a cache for tables
        self._scopes = [_Scope()]
        self.body = self._scopes[0].body
        self._shadowing = False

    def read(self, buffer: Buffer, index: Index = 0, lane: Index | None = None) -> Node:
        """The element as it is now. With `lane`, the value of that one problem."""
        node = ir.opaque(ir.value_type(buffer), (buffer.varies and lane is None) or _node(index).varies)
        self._bind(node, buffer, _node(index), None if lane is None else _node(lane))
        return node

    def write(self, buffer: Buffer, index: Index, value: ir.Operand, lane: Node | None = None) -> None:
        value = ir.cast(value, buffer.dtype) if isinstance(value, Node) else ir.const(value, buffer.dtype)
        self.compute([_node(index), value])
        self._scopes[-1].body.append(Write(buffer, _node(index), value, lane))

    def fetch_and_add(self, buffer: Buffer, index: int, amount: Node) -> Node:
        node = ir.opaque(buffer.dtype, varies=False)
        self.compute([amount])
        self._scopes[-1].body.append(FetchAndAdd(node, buffer, _node(index), amount))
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
        count = count.attr if isinstance(count, Node) and count.op == "const" else count
        rounds = count // size if isinstance(count, int) else ir.binary("quotient", count, size)
        for number in self.range(0, rounds, unroll=isinstance(rounds, int) and rounds <= 2):
            yield [number * size + k for k in range(size)]
        for trip in self.range(rounds * size, count, unroll=isinstance(count, int)):
            yield [trip]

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
            if node.op == "reduce":
                loops.setdefault(_loop_of(node), []).append(node)
        for node in ready:
            if self.has(node):
                continue
            if table := self._table_of(node):
                self._bind(node, table[0], table[1], None)
            elif node.op == "reduce":
                together = [n for n in loops[_loop_of(node)] if not self.has(n) and not self._table_of(n)]
                for member, (total, position) in zip(together, emit_reductions(self, together), strict=True):
                    self._bind(member, total, _node(position), None)
            else:
                self._scopes[-1].body.append(Compute(node))
                self._scopes[-1].values.add(node)

    def has(self, node: Node) -> bool:
        return node.op in ("const", "var", "opaque") or any(node in scope.values for scope in self._visible(node))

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
        self.compute([_node(start), _node(stop)])
        with self._block(lambda body: For(var, _node(start), _node(stop), body), var):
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
            _WORTH_A_TABLE if node.op in ir.MATH or node.op in ("reduce", "div", "sqrt") else 1
            for node in nodes
            if node.dtype not in (I32, I64) and node.op != "load" and not self._table_of(node)
        )


def _loop_of(node: Node) -> object:
    """Reductions with equal keys can share a loop. One that depends on another, by an index, must wait."""
    return node.attr[1], node.attr[1] in node.args[0].binds
