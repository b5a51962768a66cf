"""The scalar IR: pure, shared expressions over one problem's values.

Equal expressions are one object, which is all there is to common-subexpression elimination. A loop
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
from typing import Any, Literal

from ..runtime.errors import Unsupported

F32, F64, I32, I64, BOOL = "f32", "f64", "i32", "i64", "bool"
FLOATS = (F32, F64)

# Functions that a back end supplies to within a few ulp.
MATH = frozenset(
    {
        *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "pow", "hypot", "erf", "erfc"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "sigmoid"),
    }
)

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


def external(name: str, dtype: str) -> Buffer:
    return Buffer(name, dtype, kind="external", varies=False)


_ids = itertools.count()
_nodes: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()
_NOTHING: frozenset[Any] = frozenset()


def _binary(op: str, swap: bool = False) -> Callable[[Node, Any], Node]:
    def method(self: Node, other: Any) -> Node:
        if not isinstance(other, Node | int | float):
            return NotImplemented
        return binary(op, other, self) if swap else binary(op, self, other)

    return method


class Node:
    """One value. `id` grows with creation, so sorting by it puts operands first."""

    __slots__ = ("__weakref__", "args", "attr", "binds", "dtype", "free", "id", "op", "varies")

    def __init__(self, op: str, dtype: str, args: tuple[Node, ...], attr: Any, varies: bool) -> None:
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
        if op == "var":
            self.free = frozenset([self])
        elif op == "reduce":
            self.free = self.free.difference(attr[1])
            self.binds = self.binds | {attr[1]}
        elif op == "any":
            self.varies = False

    __add__, __radd__ = _binary("add"), _binary("add", swap=True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swap=True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", swap=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swap=True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    __lshift__, __rshift__ = _binary("shl"), _binary("shr")
    __lt__, __gt__ = _binary("lt"), _binary("lt", swap=True)
    __le__, __ge__ = _binary("le"), _binary("le", swap=True)

    def __neg__(self) -> Node:
        if self.op == "const":
            return const(-self.attr, self.dtype)
        if self.dtype not in FLOATS:
            return 0 - self
        return self.args[0] if self.op == "neg" else make("neg", self.dtype, self)

    def __abs__(self) -> Node:
        return make("abs", self.dtype, self) if self.dtype in FLOATS else where(self < 0, -self, self)

    def __invert__(self) -> Node:
        return self ^ const(True if self.dtype == BOOL else -1, self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("An IR value has no truth value; use where().")

    def __repr__(self) -> str:
        return f"<{self.op} {self.dtype} #{self.id}>"

    def equals(self, value: float) -> bool:
        """Whether this is that constant."""
        return self.op == "const" and self.attr == value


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


def make(op: str, dtype: str, *args: Node, attr: Any = None, varies: bool = False) -> Node:
    key = (op, dtype, struct.pack("d", attr) if isinstance(attr, float) else attr, *(a.id for a in args))
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Node(op, dtype, args, attr, varies)
        if node.id > _budget.last_id:
            raise Unsupported("the residual is too large to compile")
    return node


def opaque(dtype: str, varies: bool) -> Node:
    """A value that a statement defines."""
    return Node("opaque", dtype, (), None, varies)


def const(value: float, dtype: str) -> Node:
    if dtype == F32 and math.isfinite(value):
        value = struct.unpack("f", struct.pack("f", value))[0] if abs(value) < 3.4028235e38 else value * math.inf
    return make("const", dtype, attr=float(value) if dtype in FLOATS else int(value))


TRUE = const(True, BOOL)


def variable(owner: object, position: int, extent: int) -> Node:
    """A loop variable in `range(extent)`."""
    return make("var", I64, attr=(owner, position, extent))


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


_INTEGER_FOLDS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "eq", "xor")},
    "and": operator.and_,
    "or": operator.or_,
}


def binary(op: str, left: Operand, right: Operand) -> Node:
    a, b = lift(left, right)
    dtype = BOOL if op in ("lt", "le", "eq") else a.dtype
    exact = a.dtype not in FLOATS
    if exact and a.op == b.op == "const" and op in _INTEGER_FOLDS:
        return const(_INTEGER_FOLDS[op](a.attr, b.attr), dtype)
    for one, other in ((a, b), (b, a)):
        if op == "mul" and one.equals(1):
            return other
        if op == "mul" and one.equals(-1):
            return -other
        if exact and op in ("add", "or") and one.equals(0):
            return other
        if dtype == BOOL and op == "and" and one.op == "const":
            return other if one.attr else one
    if op == "div" and b.equals(1):
        return a
    if op in ("add", "mul", "eq") and a.id > b.id:
        a, b = b, a
    return make(op, dtype, a, b)


def equal(a: Operand, b: Operand) -> Node:
    return binary("eq", a, b)


def is_nan(a: Node) -> Node:
    return ~equal(a, a)


def where(condition: Node, if_true: Operand, if_false: Operand) -> Node:
    a, b = lift(if_true, if_false)
    if condition.op == "const":
        return a if condition.attr else b
    return a if a is b else make("where", a.dtype, condition, a, b)


def larger(a: Operand, b: Operand) -> Node:
    """The maximum in one instruction; `b` if either is NaN."""
    return where(binary("lt", b, a), a, b)


def smaller(a: Operand, b: Operand) -> Node:
    return where(binary("lt", a, b), a, b)


def fma(left: Operand, right: Operand, addend: Operand) -> Node:
    """`left * right + addend`, rounded once."""
    a, b, c = lift(left, right, addend)
    if a.dtype not in FLOATS or any(v.equals(1) or v.equals(-1) for v in (a, b)):
        return a * b + c
    return make("fma", a.dtype, a, b, c)


def apply(op: str, *operands: Operand) -> Node:
    """A function from `MATH`, or sqrt, floor, ceil, trunc, round, fmod or copysign."""
    args = lift(*operands)
    return make(op, args[0].dtype, *args)


def hold(a: Node) -> Node:
    """The same value, with no derivative."""
    return a if a.op == "const" else make("hold", a.dtype, a)


def sqrt(a: Node) -> Node:
    return apply("sqrt", a)


def cast(a: Node, dtype: str) -> Node:
    if a.dtype == dtype:
        return a
    if dtype == BOOL:
        return ~equal(a, 0)
    if a.op == "const" and math.isfinite(a.attr):
        return const(a.attr, dtype)
    return make("cast", dtype, a)


def load(buffer: Buffer, index: Node | int) -> Node:
    """An element of a buffer that does not change while the expression is in use."""
    index = index if isinstance(index, Node) else const(index, I64)
    return make("load", value_type(buffer), index, attr=buffer, varies=buffer.varies)


def lane() -> Node:
    """The number of each of the problems, or observations, that run side by side."""
    return make("lane", I64, varies=True)


def program_number() -> Node:
    """On a GPU, of the group of lanes."""
    return make("program", I64)


def strided(buffer: Buffer, first: Node, stride: int) -> Node:
    """`load(buffer, first + stride * lane())`"""
    return make("strided", value_type(buffer), first, attr=(buffer, stride), varies=True)


def value_type(buffer: Buffer) -> str:
    return I32 if buffer.dtype in ("i8", "u8", "i16") else buffer.dtype


def any_problem(condition: Node) -> Node:
    """Whether the condition holds for any of the problems that run side by side."""
    return make("any", BOOL, condition) if condition.varies else condition


def combine(kind: str, total: Node, term: Node) -> Node:
    """One step of a reduction. The maximum and minimum keep a NaN."""
    if kind == "sum":
        return fma(term.args[0], term.args[1], total) if term.op == "mul" else total + term
    if kind == "prod":
        return total * term
    return where((total < term if kind == "max" else term < total) | is_nan(term), term, total)


def neutral(kind: str, dtype: str) -> Node:
    if kind in ("sum", "prod"):
        return const(kind == "prod", dtype)
    largest = math.inf if dtype in FLOATS else 2 ** (31 if dtype == I32 else 63) - 1
    return const(-largest if kind == "max" else largest, dtype)


def fold(kind: str, terms: Sequence[Node], dtype: str) -> Node:
    if not terms:
        return neutral(kind, dtype)
    total = terms[0]
    for term in terms[1:]:
        total = combine(kind, total, term)
    return total


def reduce(kind: str, variables: Sequence[Node], body: Node) -> Node:
    """The "sum", "max" or "min" of `body` over a loop nest, outermost variable first."""
    used = tuple(v for v in variables if v in body.free)
    if len(used) > 1 and trips(used) > BLOCK:
        body = reduce(kind, used[:1], reduce(kind, used[1:], body))
    elif used:
        body = make("reduce", body.dtype, body, attr=(kind, used))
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
