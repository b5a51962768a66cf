"""Write a program as the source of a Triton kernel. A value that varies between problems is a block of one warp.

A buffer that is only ever indexed by constants becomes variables, and so registers. Any other lies in global memory
with the lanes side by side, so that a warp's access is one transaction.
"""

from __future__ import annotations

import struct
from collections import ChainMap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .. import ir, vecmath
from ..ir import BOOL, F32, F64, FLOATS, I32, I64, Buffer, Node
from ..operations import MATH, Op
from ..statements import Bind, Compute, For, If, LeaveIf, Read, Repeat, Statement, Subroutine, Write

LANES = 32  # with one warp in a program, asking whether any lane needs a branch takes no shared memory
ENTRY = "kernel"

_TYPES = {F32: "tl.float32", F64: "tl.float64", I32: "tl.int32", I64: "tl.int64", BOOL: "tl.int1"}
_BITS = {F32: I32, F64: I64}
_OPERATORS = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.DIV: "/", Op.QUOTIENT: "//", Op.LT: "<", Op.LE: "<="}
_OPERATORS |= {Op.EQ: "==", Op.AND: "&", Op.OR: "|", Op.XOR: "^", Op.SHL: "<<", Op.SHR: ">>"}
_FUNCTIONS = {op: f"tl.{op}" for op in (Op.ABS, Op.FLOOR, Op.CEIL, Op.SQRT, Op.FMA, Op.WHERE)}
_FUNCTIONS[Op.FMOD] = "libdevice.fmod"  # a GPU takes `%` from the rounded quotient
_ROUNDED = {Op.DIV: "tl.div_rn", Op.SQRT: "tl.sqrt_rn"}  # in float32 the plain ones are approximate
_WIDE_ANGLE = {"sin": "tl.sin({0})", "cos": "tl.cos({0})", "tan": "tl.sin({0}) / tl.cos({0})"}


class TritonSource(NamedTuple):
    """`ENTRY` takes a pointer for each of `externals`, in order."""

    text: str
    externals: dict[str, str]  # the dtype, by the name
    workspace: dict[str, int]  # those of them that are zeros at the start: their elements for each program


def emit(body: list[Statement]) -> TritonSource:
    kernel = _Emitter({buffer for buffer, position in _accesses(body) if position.op is not Op.CONST})
    kernel.block(body)
    head = f"def {ENTRY}({', '.join(f'p{k}' for k in range(len(kernel.externals)))}):"
    return TritonSource("\n".join([head, *kernel.prologue, *kernel.lines, ""]), kernel.externals, kernel.workspace)


def _accesses(body: Sequence[Statement]) -> Iterator[tuple[Buffer, Node]]:
    for statement in body:
        if isinstance(statement, Read | Write):
            yield statement.buffer, statement.position
        elif isinstance(statement, Compute) and statement.node.op is Op.LOAD:
            yield statement.node.attr, statement.node.args[0]
        elif isinstance(statement, For | If | Repeat | Subroutine):
            yield from _accesses(statement.body)


def _in_basic_terms(node: Node) -> Node | None:
    """What Triton lacks, or has only approximately. Its own negation would lose the sign of a zero."""
    if node.op in MATH:
        return vecmath.FUNCTIONS[node.op](*node.args)
    if node.op not in (Op.NEG, Op.COPYSIGN, Op.TRUNC, Op.ROUND):
        return None
    a, integer = node.args[0], _BITS[node.dtype]
    sign = ir.const(-(2 ** (31 if integer == I32 else 63)), integer)
    if node.op is Op.NEG:
        return ir.make(Op.BITCAST, a.dtype, ir.make(Op.BITCAST, integer, a) ^ sign)
    if node.op is Op.COPYSIGN:
        return ir.make(
            Op.BITCAST,
            a.dtype,
            ir.make(Op.BITCAST, integer, abs(a)) | (ir.make(Op.BITCAST, integer, node.args[1]) & sign),
        )
    whole = 2.0 ** (23 if integer == I32 else 52)  # from here on a float has no fraction
    size = ir.apply(Op.FLOOR, abs(a)) if node.op is Op.TRUNC else ir.where(abs(a) < whole, (abs(a) + whole) - whole, a)
    return ir.apply(Op.COPYSIGN, size, a)


class _Emitter:
    def __init__(self, in_memory: set[Buffer]) -> None:
        self._in_memory = in_memory
        self.externals: dict[str, str] = {}
        self.workspace: dict[str, int] = {}
        self.prologue = [
            f"    lane = tl.arange(0, {LANES}).to(tl.int64)",
            "    program = tl.program_id(0).to(tl.int64)",
        ]
        self.lines: list[str] = []
        self._depth, self._count = 1, 0
        # What has a name in this block: nodes, and the text of pure expressions.
        self._names: ChainMap[Node | str, str] = ChainMap()
        self._fixed: dict[object, str] = {}  # what has one in the prologue
        self._copies: set[str] = set()  # names for what a variable held
        self._bound: dict[Buffer, tuple[str, str]] = {}  # a pointer, and a stride

    def _fresh(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def _line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    def _let(self, text: str) -> str:
        self._line(f"{(name := self._fresh())} = {text}")
        return name

    def _pure(self, text: str) -> str:
        if text not in self._names:
            self._names[text] = self._let(text)
        return self._names[text]

    def _at_the_top(self, key: object, text: str) -> str:
        if key not in self._fixed:
            self._fixed[key] = self._fresh()
            self.prologue.append(f"    {self._fixed[key]} = {text}")
        return self._fixed[key]

    @contextmanager
    def _nested(self, head: str | None) -> Iterator[None]:
        outer, depth = self._names, self._depth
        if head:
            self._line(head)
            self._depth += 1
        start, self._names = len(self.lines), outer.new_child()
        yield
        if head and len(self.lines) == start:
            self._line("pass")
        self._names, self._depth = outer, depth

    def _value(self, node: Node) -> str:
        if node.op is not Op.CONST:
            return self._names[node]
        if node.dtype not in FLOATS:
            return self._at_the_top(node, f"tl.full((), {node.attr}, {_TYPES[node.dtype]})")
        (bits,) = struct.unpack(
            "i" if node.dtype == F32 else "q", struct.pack("f" if node.dtype == F32 else "d", node.attr)
        )
        return self._at_the_top(
            node, f"tl.full((), {bits}, {_TYPES[_BITS[node.dtype]]}).to({_TYPES[node.dtype]}, bitcast=True)"
        )

    def _spread(self, node: Node) -> str:
        name = self._value(node)
        if node.varies:
            return name
        if node.dtype == BOOL:  # the interpreter would give the block the dtype of what was compared
            return self._pure(f"tl.broadcast_to({name}.to(tl.int32), ({LANES},)) > 0")
        return self._pure(f"tl.broadcast_to({name}, ({LANES},))")

    def block(self, body: Sequence[Statement], going: str = "") -> None:
        """`going` is the flag of the `Repeat` whose body this is."""
        for k, statement in enumerate(body):
            match statement:
                case Compute(node):
                    self._names[node] = self._expression(node)
                case Read(node, buffer, position, None):
                    self._names[node] = self._load(buffer, position)
                case Write(buffer, position, value, None):
                    self._store(buffer, position, value)
                case Bind(buffer, source, first, stride):
                    self._bound[buffer] = (
                        self._let(f"{self._pointer(source)} + {self._value(first)}"),
                        self._value(stride),
                    )
                case For(var, start, stop, inner):
                    with self._nested(
                        f"for {(counter := self._fresh())} in range({self._value(start)}, {self._value(stop)}):"
                    ):
                        # The interpreter counts in Python's integers.
                        self._names[var] = self._let(f"{self._value(ir.const(0, I64))} + {counter}")
                        self.block(inner)
                case If(condition, inner):
                    with self._nested(f"if {self._value(condition)}:"):
                        self.block(inner)
                case Repeat(inner):
                    flag = self._let(self._value(ir.const(True, BOOL)))
                    with self._nested(f"while {flag}:"):
                        self.block(inner, flag)
                case LeaveIf(condition) if going:  # Triton has no `break`
                    self._line(f"{going} = {self._value(condition)} ^ {self._value(ir.const(True, BOOL))}")
                    with self._nested(f"if {going}:"):
                        self.block(body[k + 1 :], going)
                    return
                case Subroutine(inner):
                    with self._nested(None):
                        self.block(inner)
                case _:
                    raise NotImplementedError(f"{type(statement).__name__} is for the CPU's kernels")

    def _pointer(self, buffer: Buffer) -> str:
        self.externals.setdefault(buffer.name, buffer.dtype)
        return f"p{list(self.externals).index(buffer.name)}"

    def _address(self, buffer: Buffer, position: Node) -> str | None:
        """None for an element that is a variable."""
        if buffer.kind == "external":
            return f"{self._pointer(buffer)} + {self._value(position)}"
        if buffer in self._bound:
            return "{0} + {2} * {1}".format(*self._bound[buffer], self._value(position))
        if buffer not in self._in_memory:
            return None
        width, name = LANES if buffer.varies else 1, f"workspace {len(self.workspace)}"
        if buffer not in self._fixed:
            self.workspace[name] = buffer.size * width
            start = f"{self._pointer(ir.external(name, buffer.dtype))} + program * {buffer.size * width}"
            self._at_the_top(buffer, start + " + lane" * buffer.varies)
        return f"{self._fixed[buffer]} + {self._value(position)} * {width}"

    def _variable(self, buffer: Buffer, position: Node) -> str:
        shape = f"({LANES},)" if buffer.varies else "()"
        return self._at_the_top((buffer, position), f"tl.full({shape}, 0, {_TYPES[buffer.dtype]})")

    def _load(self, buffer: Buffer, position: Node) -> str:
        if (address := self._address(buffer, position)) is None:
            self._copies.add(name := self._let(self._variable(buffer, position)))
            return name
        narrow = buffer in self._bound or ir.value_type(buffer) != buffer.dtype
        return self._let(f"tl.load({address})" + ".to(tl.int32)" * (narrow and ir.value_type(buffer) == I32))

    def _store(self, buffer: Buffer, position: Node, value: Node) -> None:
        varies = buffer.varies or position.varies
        stored = self._spread(value) if varies else self._value(value)
        if (address := self._address(buffer, position)) is None:
            if stored in self._copies:
                # Triton would take a variable that gets another's equal first value for one that no loop changes.
                stored = f"tl.where({self._value(ir.const(True, BOOL))}, {stored}, {stored})"
            self._line(f"{self._variable(buffer, position)} = {stored}")
        elif varies:
            self._line(f"tl.store({address}, {stored})")
        else:  # one thread writes what all read
            for text in ("tl.debug_barrier()", f"tl.store({address}, {stored})", "tl.debug_barrier()"):
                self._line(text)

    def _any(self, condition: Node) -> str:
        name = self._value(condition)
        return self._pure(f"tl.max({name}.to(tl.int32), 0) > 0") if condition.varies else name

    def _expression(self, node: Node) -> str:
        op, args = node.op, node.args
        if op in (Op.LANE, Op.PROGRAM):
            return str(op)
        if op is Op.LOAD:
            return self._load(node.attr, args[0])
        if op is Op.ANY:
            return self._any(args[0])
        if op is Op.LIBM:
            return self._wide_angle(node)
        if (basic := _in_basic_terms(node)) is not None:
            for part in ir.reachable([basic], lambda part: part.op is Op.CONST or part in args):
                self._names[part] = self._expression(part)
            return self._value(basic)
        names = list(map(self._spread if node.varies else self._value, args))
        if op is Op.BITCAST:
            return self._pure(f"{names[0]}.to({_TYPES[node.dtype]}, bitcast=True)")
        if op is Op.CAST:
            if args[0].dtype in FLOATS and node.dtype not in FLOATS:
                # An integer made from NaN is undefined, which would let the compiler drop the clamp on an index.
                limit = self._value(ir.const(-(2.0 ** (31 if node.dtype == I32 else 63)), args[0].dtype))
                names[0] = self._pure(f"tl.where(tl.abs({names[0]}) < tl.abs({limit}), {names[0]}, {limit})")
            return self._pure(f"{names[0]}.to({_TYPES[node.dtype]})")
        if function := (_ROUNDED.get(op) if node.dtype == F32 else None) or _FUNCTIONS.get(op):
            return self._pure(f"{function}({', '.join(names)})")
        if args[0].dtype == BOOL and op in (Op.LT, Op.LE):
            names = [f"{name}.to(tl.int32)" for name in names]
        return self._pure(f"{names[0]} {_OPERATORS[op]} {names[1]}")

    def _wide_angle(self, node: Node) -> str:
        rare, angle, usual = map(self._value, node.args)
        result = self._let(usual)
        with self._nested(f"if {self._any(node.args[0])}:"):
            self._line(f"{result} = tl.where({rare}, {_WIDE_ANGLE[node.attr].format(angle)}, {usual})")
        return result
