"""The scalar IR: pure, shared expressions over one problem's values.

Equal expressions are one object (hash consing), which eliminates common subexpressions. A loop
is a `reduce` node over loop variables, so the size of an expression does not depend on the amount
of data. Nothing here knows of LLVM or of SIMD, beyond whether a value `varies` between problems.
"""

from __future__ import annotations

import itertools
import math
import operator
import struct
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from ..runtime.errors import Unsupported
from .operations import COMMUTATIVE, COMPARISONS, Op

F32, F64, I32, I64, BOOL = "f32", "f64", "i32", "i64", "bool"
FLOATS = (F32, F64)
Reduction = Literal["sum", "prod", "max", "min"]

# A sum with more terms than this is added up in blocks, which bounds its rounding error.
BLOCK = 256


@dataclass(frozen=True, eq=False)
class Buffer:
    """Memory. An `external` buffer is the caller's; `scratch` belongs to one thread, and starts as zeros.

    A `local` one is small, belongs to one subroutine, and is written before it is read. It may live in registers.
    """

    name: str
    dtype: str  # an external buffer may also hold "i8", "u8" or "i16", which read as I32
    size: int = 1
    kind: Literal["external", "scratch", "local"] = "scratch"
    varies: bool = True
    labels: tuple[str, ...] = ()  # of its elements, for printing
    unbounded: bool = False  # it may well hold inf


def external(name: str, dtype: str, labels: tuple[str, ...] = (), unbounded: bool = False) -> Buffer:
    return Buffer(name, dtype, kind="external", varies=False, labels=labels, unbounded=unbounded)


_ids = itertools.count()
_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_NOTHING: frozenset[Any] = frozenset()


def _binary(op: Op, swap: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        if not isinstance(other, Node | int | float):
            return NotImplemented
        return binary(op, other, self) if swap else binary(op, self, other)

    return method


class Node:
    """One value. `id` grows with creation, so sorting by it puts operands first."""

    __slots__ = ("__weakref__", "args", "attr", "binds", "dtype", "free", "id", "op", "varies")

    def __init__(self, op: Op, dtype: str, args: tuple[Node, ...], attr: Any, varies: bool) -> None:
        self.op, self.dtype, self.args, self.attr = op, dtype, args, attr
        self.id = next(_ids)
        self.varies = varies
        self.free: frozenset[Node] = _NOTHING  # the loop variables that it depends on
        self.binds: frozenset[tuple[Node, ...]] = _NOTHING  # the loops inside it
        for arg in args:
            self.varies = self.varies or arg.varies
            if not arg.free <= self.free:
                self.free = self.free | arg.free
            if not arg.binds <= self.binds:
                self.binds = self.binds | arg.binds
        if op is Op.VAR:
            self.free = frozenset([self])
        elif op is Op.REDUCE:
            self.free = self.free.difference(attr[1])
            self.binds = self.binds | {attr[1]}
        elif op is Op.ANY:
            self.varies = False

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, swap=True)
    __sub__, __rsub__ = _binary(Op.SUB), _binary(Op.SUB, swap=True)
    __mul__, __rmul__ = _binary(Op.MUL), _binary(Op.MUL, swap=True)
    __truediv__, __rtruediv__ = _binary(Op.DIV), _binary(Op.DIV, swap=True)
    __and__, __or__, __xor__ = _binary(Op.AND), _binary(Op.OR), _binary(Op.XOR)
    __lshift__, __rshift__ = _binary(Op.SHL), _binary(Op.SHR)
    __lt__, __gt__ = _binary(Op.LT), _binary(Op.LT, swap=True)
    __le__, __ge__ = _binary(Op.LE), _binary(Op.LE, swap=True)

    def __neg__(self) -> Node:
        return make(Op.NEG, self.dtype, self)

    def __abs__(self) -> Node:
        return make(Op.ABS, self.dtype, self) if self.dtype in FLOATS else where(self < 0, -self, self)

    def __invert__(self) -> Node:
        return self ^ const(True if self.dtype == BOOL else -1, self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("An IR value has no truth value; use where().")

    def __repr__(self) -> str:
        return f"<{self.op} {self.dtype} #{self.id}>"

    def equals(self, value: float) -> bool:
        """Whether this is that constant."""
        return self.op is Op.CONST and self.attr == value


Operand = Node | int | float


class _Budget(threading.local):
    last_id: float = math.inf


_budget = _Budget()


@contextmanager
def at_most(nodes: int) -> Iterator[None]:
    """Give up as soon as the block has made that many, and not once it has made them all."""
    _budget.last_id = next(_ids) + nodes
    try:
        yield
    finally:
        _budget.last_id = math.inf


def make(op: Op, dtype: str, *args: Node, attr: Any = None, varies: bool = False, substituted: bool = False) -> Node:
    """The node, or what the first of the `REWRITES` that applies makes of it."""
    for rewrite in _REWRITES_OF[op]:
        if (substituted or rewrite.exact) and (simpler := rewrite.rule(op, dtype, *args)) is not None:
            return simpler
    if op in COMMUTATIVE and args[0].id > args[1].id:
        args = args[::-1]
    key = (op, dtype, struct.pack("d", attr) if isinstance(attr, float) else attr, *(a.id for a in args))
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Node(op, dtype, args, attr, varies)
        if node.id > _budget.last_id:
            raise Unsupported("the residual is too large to compile")
    return node


class Rewrite(NamedTuple):
    """`rule(op, dtype, *operands)` gives a simpler node, or None.

    One that is not `exact` may change a rounding or drop a NaN. It applies only to operands that were substituted.
    """

    ops: tuple[Op, ...]
    rule: Callable[..., Node | None]
    exact: bool = True


_FOLDS: dict[Op, Callable[..., float]] = {
    **{op: getattr(operator, str(op)) for op in (Op.ADD, Op.SUB, Op.MUL, Op.NEG, Op.ABS, Op.LT, Op.LE, Op.EQ, Op.XOR)},
    **{op: getattr(math, str(op)) for op in (Op.SQRT, Op.EXP, Op.EXPM1, Op.SIN, Op.COS, Op.TAN)},
    **{op: getattr(math, str(op)) for op in (Op.SINH, Op.COSH, Op.TANH)},
    **{Op.AND: operator.and_, Op.OR: operator.or_, Op.DIV: operator.truediv, Op.ROUND: round},
}


def _folded(op: Op, dtype: str, *args: Node) -> Node | None:
    try:
        return const(_FOLDS[op](*(a.attr for a in args)), dtype) if all(a.op is Op.CONST for a in args) else None
    except (ValueError, ArithmeticError):
        return None


def _other(value: float, a: Node, b: Node) -> Node | None:
    """If one of the two is that constant."""
    return b if a.equals(value) else a if b.equals(value) else None


def _is_unit(a: Node) -> bool:
    return a.op is Op.CONST and abs(a.attr) == 1


def _times(a: Node, b: Node) -> Node:
    return make(Op.MUL, a.dtype, a, b, substituted=True)


REWRITES = (
    # Constant folding.
    Rewrite(
        tuple(_FOLDS), lambda op, t, *args: _folded(op, t, *args) if args[0].dtype in FLOATS else None, exact=False
    ),
    Rewrite(
        (Op.ADD, Op.SUB, Op.MUL, Op.LT, Op.LE, Op.EQ, Op.AND, Op.OR, Op.XOR),
        lambda op, t, a, b: None if a.dtype in FLOATS else _folded(op, t, a, b),
    ),
    Rewrite((Op.NEG,), _folded),
    # A structural zero absorbs any factor, even one that is not finite.
    Rewrite((Op.MUL,), lambda op, t, a, b: const(0, t) if a.equals(0) or b.equals(0) else None, exact=False),
    Rewrite((Op.DIV,), lambda op, t, a, b: const(0, t) if a.equals(0) else None, exact=False),
    Rewrite((Op.ADD,), lambda op, t, a, b: _other(0, b, a), exact=False),
    Rewrite((Op.SUB,), lambda op, t, a, b: a if b.equals(0) else -b if a.equals(0) else None, exact=False),
    Rewrite((Op.FMA,), lambda op, t, a, b, c: c if a.equals(0) or b.equals(0) else None, exact=False),
    Rewrite((Op.FMA,), lambda op, t, a, b, c: _times(a, b) if c.equals(0) else None, exact=False),
    # Identities.
    Rewrite((Op.MUL,), lambda op, t, a, b: _other(1, a, b)),
    Rewrite((Op.MUL,), lambda op, t, a, b: -b if a.equals(-1) else -a if b.equals(-1) else None),
    Rewrite((Op.DIV,), lambda op, t, a, b: a if b.equals(1) else None),
    Rewrite((Op.ADD, Op.OR), lambda op, t, a, b: None if t in FLOATS else _other(0, a, b)),  # −0.0 + 0.0 is 0.0
    Rewrite((Op.AND,), lambda op, t, a, b: _other(1, a, b) if t == BOOL else None),
    Rewrite((Op.AND,), lambda op, t, a, b: const(0, t) if t == BOOL and (a.equals(0) or b.equals(0)) else None),
    Rewrite((Op.NEG,), lambda op, t, a: 0 - a if t not in FLOATS else a.args[0] if a.op is Op.NEG else None),
    Rewrite((Op.FMA,), lambda op, t, a, b, c: a * b + c if t not in FLOATS or _is_unit(a) or _is_unit(b) else None),
    Rewrite((Op.WHERE,), lambda op, t, c, a, b: (a if c.attr else b) if c.op is Op.CONST else None),
    Rewrite((Op.WHERE,), lambda op, t, c, a, b: a if a is b else None),
    Rewrite((Op.HOLD,), lambda op, t, a: a if a.op is Op.CONST else None),
    Rewrite((Op.ANY,), lambda op, t, a: None if a.varies else a),
    # Conversions.
    Rewrite((Op.CAST,), lambda op, t, a: a if a.dtype == t else ~equal(a, 0) if t == BOOL else None),
    Rewrite((Op.CAST,), lambda op, t, a: const(a.attr, t) if a.op is Op.CONST and math.isfinite(a.attr) else None),
)
_REWRITES_OF = {op: tuple(rewrite for rewrite in REWRITES if op in rewrite.ops) for op in Op}


def opaque(dtype: str, varies: bool) -> Node:
    """A value that a statement defines."""
    return Node(Op.OPAQUE, dtype, (), None, varies)


def const(value: float, dtype: str) -> Node:
    if dtype == F32 and math.isfinite(value):
        value = struct.unpack("f", struct.pack("f", value))[0] if abs(value) < 3.4028235e38 else value * math.inf
    return make(Op.CONST, dtype, attr=float(value) if dtype in FLOATS else int(value))


TRUE = const(True, BOOL)


def variable(owner: object, position: int, extent: int) -> Node:
    """A loop variable in `range(extent)`."""
    return make(Op.VAR, I64, attr=(owner, position, extent))


def extent(var: Node) -> int:
    return int(var.attr[2])


def trips(variables: Iterable[Node]) -> int:
    return math.prod(map(extent, variables))


def flat_index(variables: Sequence[Node]) -> Node:
    """The number of the current trip of a loop nest."""
    index = const(0, I64)
    for var in variables:
        index = var if index.equals(0) else index * extent(var) + var
    return index


def lift(*operands: Operand) -> list[Node]:
    """Give Python numbers the dtype of the nodes beside them."""
    (dtype,) = {operand.dtype for operand in operands if isinstance(operand, Node)}
    return [operand if isinstance(operand, Node) else const(operand, dtype) for operand in operands]


def binary(op: Op, left: Operand, right: Operand) -> Node:
    a, b = lift(left, right)
    return make(op, BOOL if op in COMPARISONS else a.dtype, a, b)


def quotient(a: Operand, b: Operand) -> Node:
    return binary(Op.QUOTIENT, a, b)


def equal(a: Operand, b: Operand) -> Node:
    return binary(Op.EQ, a, b)


def is_nan(a: Node) -> Node:
    return ~equal(a, a)


def where(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    a, b = lift(if_true, if_false)
    return make(Op.WHERE, a.dtype, condition, a, b)


def larger(a: Operand, b: Operand) -> Node:
    """The maximum in one instruction; `b` if either is NaN."""
    return where(binary(Op.LT, b, a), a, b)


def smaller(a: Operand, b: Operand) -> Node:
    return where(binary(Op.LT, a, b), a, b)


def fma(left: Operand, right: Operand, addend: Operand) -> Node:
    """`left * right + addend`, rounded once."""
    a, b, c = lift(left, right, addend)
    return make(Op.FMA, a.dtype, a, b, c)


def apply(op: Op, *operands: Operand) -> Node:
    """A function from `MATH`, or sqrt, floor, ceil, trunc, round, fmod or copysign."""
    args = lift(*operands)
    return make(op, args[0].dtype, *args)


def hold(a: Node) -> Node:
    """The same value, with no derivative."""
    return make(Op.HOLD, a.dtype, a)


def sqrt(a: Node) -> Node:
    return apply(Op.SQRT, a)


def cast(a: Node, dtype: str) -> Node:
    return make(Op.CAST, dtype, a)


def load(buffer: Buffer, index: Node | int) -> Node:
    """An element of a buffer that does not change while the expression is in use."""
    index = index if isinstance(index, Node) else const(index, I64)
    return make(Op.LOAD, value_type(buffer), index, attr=buffer, varies=buffer.varies)


def lane() -> Node:
    """The number of each of the problems, or observations, that run side by side."""
    return make(Op.LANE, I64, varies=True)


def program_number() -> Node:
    """On a GPU, of the group of lanes."""
    return make(Op.PROGRAM, I64)


def strided(buffer: Buffer, first: Node, stride: int) -> Node:
    """`load(buffer, first + stride * lane())`"""
    return make(Op.STRIDED, value_type(buffer), first, attr=(buffer, stride), varies=True)


def value_type(buffer: Buffer) -> str:
    return I32 if buffer.dtype in ("i8", "u8", "i16") else buffer.dtype


def any_problem(condition: Node) -> Node:
    """Whether the condition holds for any of the problems that run side by side."""
    return make(Op.ANY, BOOL, condition)


def combine(kind: Reduction, total: Node, term: Node) -> Node:
    """One step of a reduction. The maximum and minimum keep a NaN."""
    if kind == "sum":
        return fma(term.args[0], term.args[1], total) if term.op is Op.MUL else total + term
    if kind == "prod":
        return total * term
    return where((total < term if kind == "max" else term < total) | is_nan(term), term, total)


def neutral(kind: Reduction, dtype: str) -> Node:
    if kind in ("sum", "prod"):
        return const(kind == "prod", dtype)
    largest = math.inf if dtype in FLOATS else 2 ** (31 if dtype == I32 else 63) - 1
    return const(-largest if kind == "max" else largest, dtype)


def fold(kind: Reduction, terms: Sequence[Node], dtype: str) -> Node:
    if not terms:
        return neutral(kind, dtype)
    total = terms[0]
    for term in terms[1:]:
        total = combine(kind, total, term)
    return total


def reduce(kind: Reduction, variables: Sequence[Node], body: Node) -> Node:
    """The "sum", "max" or "min" of `body` over a loop nest, outermost variable first."""
    used = tuple(v for v in variables if v in body.free)
    if len(used) > 1 and trips(used) > BLOCK:
        body = reduce(kind, used[:1], reduce(kind, used[1:], body))
    elif used:
        body = make(Op.REDUCE, body.dtype, body, attr=(kind, used))
    return body * (trips(variables) // trips(used)) if kind == "sum" else body


def reachable(roots: Iterable[Node], known: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The nodes under `roots`, operands first, leaving out those that are `known` and all below them."""
    seen: set[Node] = set()
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node not in seen and not known(node):
            seen.add(node)
            stack.extend(node.args)
    return sorted(seen, key=lambda node: node.id)
