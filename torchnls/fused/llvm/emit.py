"""Write a program as LLVM IR. A value that varies between problems is a vector, one problem a lane."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import ir, vecmath
from ..ir import BOOL, F32, F64, FLOATS, I32, I64, Buffer, Node
from ..operations import COMPARISONS, MATH, Op
from ..statements import Compute, FetchAndAdd, For, If, LeaveIf, Prefetch, Read, Repeat, Statement, Subroutine, Write
from .tasks import PLACES, TEAM
from .vectors import SCALARS, Alike, shuffle_mask, vector_of, with_alike_joined

ENTRY = "member"
GAP = 256  # bytes between what different threads write, beyond the reach of a prefetcher

_BYTES = {F32: 4, F64: 8, I32: 4, I64: 8}
_FLOAT_OPS = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv", Op.FMOD: "frem"} | {
    op: f"fcmp o{op}" for op in COMPARISONS
}
_INTEGER_OPS = {op: str(op) for op in (Op.ADD, Op.SUB, Op.MUL, Op.AND, Op.OR, Op.XOR, Op.SHL)} | {
    Op.SHR: "ashr",
    Op.QUOTIENT: "udiv",
    Op.LT: "icmp slt",
    Op.LE: "icmp sle",
    Op.EQ: "icmp eq",
}
_INTRINSICS = {op: str(op) for op in (Op.SQRT, Op.FLOOR, Op.CEIL, Op.TRUNC, Op.COPYSIGN, Op.FMA)} | {
    Op.ABS: "fabs",
    Op.ROUND: "nearbyint",
}
_MOST_INLINED = 48  # calls of maths functions; beyond it, compile time matters more than their overhead
_LONGEST_BLOCK = 1000
_WIDEST_SHUFFLED_STRIDE = 4
_ATTRIBUTES = "noinline nounwind alignstack(64)"  # else spilled vectors straddle cache lines


# Takes the scratch memory of one thread after another, since a team may get fewer threads than it asked for.
# Each clears its own, which brings that into its own cache.
_MEMBER = """
declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
define void @{name}(ptr %table) nounwind {{
entry:
  %team = load ptr, ptr %table
  %joined = getelementptr i64, ptr %team, i64 {places.joined}
  %threads.at = getelementptr i64, ptr %team, i64 {places.threads}
  %threads = load i64, ptr %threads.at
  %resumed.at = getelementptr i64, ptr %team, i64 {places.resumed}
  %resumed = load i64, ptr %resumed.at
  %fresh = icmp eq i64 %resumed, 0
  %cleared = select i1 %fresh, i64 {stride}, i64 0
  br label %join
join:
  %own = atomicrmw add ptr %joined, i64 1 monotonic
  %needed = icmp slt i64 %own, %threads
  br i1 %needed, label %run, label %done
run:
  %skipped = mul i64 %own, {stride}
  %start = ptrtoint ptr %team to i64
  %excess = and i64 %start, 63
  %aligned = sub i64 {gap}, %excess
  %offset = add i64 %skipped, %aligned
  %scratch = getelementptr i8, ptr %team, i64 %offset
  call void @llvm.memset.p0.i64(ptr align 64 %scratch, i8 0, i64 %cleared, i1 false)
  call void @kernel(ptr %table, ptr %scratch)
  br label %join
done:
  ret void
}}"""


class Assembly(NamedTuple):
    """Each thread calls `ENTRY(table)`, where `table` holds the address of each of `externals`.

    The first is the `Team`. The threads' scratch memory begins at the last multiple of 64 within `GAP` bytes of it.
    """

    text: str
    externals: list[str]
    scratch_bytes: int


def emit(body: list[Statement], lanes: int) -> Assembly:
    module = _Module(lanes)
    module.procedure("kernel", body)
    stride = module.scratch_bytes + GAP
    member = _MEMBER.format(name=ENTRY, places=PLACES, stride=stride, gap=GAP)
    return Assembly(module.text() + member, list(module.externals), stride)


class _Module:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.externals = {TEAM.name: 0}
        self.offsets: dict[Buffer, int] = {}
        self.owners: dict[Buffer, _Function] = {}
        self.scratch_bytes = 0
        self.declarations: dict[str, None] = {}
        self._definitions: list[str] = []
        self._routines: dict[Subroutine, str] = {}
        self._helpers: dict[str, tuple[str, str]] = {}
        self._calls: Counter[str] = Counter()

    def text(self) -> str:
        inline = "alwaysinline" if self._calls.total() <= _MOST_INLINED else "noinline"
        helpers = [
            f"define internal fastcc {head} {'cold noinline' if name.startswith('libm') else inline} "
            f"nounwind willreturn memory(none) {{\n{body}\n}}"
            for name, (head, body) in self._helpers.items()
        ]
        return "\n".join([*self.declarations, *helpers, *self._definitions])

    def offset(self, buffer: Buffer) -> int:
        if buffer not in self.offsets:
            self.offsets[buffer] = self.scratch_bytes
            size = buffer.size * _BYTES[buffer.dtype] * (self.lanes if buffer.varies else 1)
            self.scratch_bytes += -(-size // 64) * 64
        return self.offsets[buffer]

    def procedure(self, name: str, body: list[Statement]) -> None:
        function = _Function(self, self.lanes)
        function.block(body)
        head = f"define internal void @{name}(ptr noalias %table, ptr noalias align 64 %scratch) {_ATTRIBUTES}"
        self._definitions.append(f"{head} {{\n{function.finish('ret void')}\n}}")

    def routine(self, routine: Subroutine) -> str:
        if routine not in self._routines:
            self._routines[routine] = f"routine{len(self._routines)}"
            self.procedure(self._routines[routine], routine.body)
        return self._routines[routine]

    def helper(
        self, name: str, dtype: str, lanes: int, arity: int, build: Callable[[_Function, list[Node]], str]
    ) -> str:
        """A pure function of vectors, defined once."""
        name = f"{name}.v{lanes}{dtype}"
        self._calls[name] += 0 if name.startswith("libm") else lanes // self.lanes
        if name not in self._helpers:
            function, kind = _Function(self, lanes), vector_of(dtype, lanes)
            parameters = [ir.opaque(dtype, varies=True) for _ in range(arity)]
            function.names.update({p: f"%p{i}" for i, p in enumerate(parameters)})
            result = build(function, parameters)
            head = f"{kind} @{name}({', '.join(f'{kind} %p{i}' for i in range(arity))})"
            self._helpers[name] = head, function.finish(f"ret {kind} {result}")
        return name


class _Function:
    def __init__(self, module: _Module, lanes: int) -> None:
        self.module, self.lanes = module, lanes
        self.names: dict[Node, str] = {}
        self._prologue: list[str] = []
        self._lines: list[str] = []
        self._bases: dict[Buffer | str, str] = {}
        self._exits: list[str] = []
        self._open: list[Node] = []
        self._count = 0
        self._label, self._block_start = "entry", 0

    def finish(self, last: str) -> str:
        return "\n".join(["entry:", *self._prologue, *self._lines, last])

    def _type(self, dtype: str, varies: bool) -> str:
        return vector_of(dtype, self.lanes) if varies else SCALARS[dtype]

    def _fresh(self, stem: str) -> str:
        self._count += 1
        return f"{stem}{self._count}"

    def _let(self, text: str, lines: list[str] | None = None) -> str:
        name = self._fresh("%v")
        (self._lines if lines is None else lines).append(f"{name} = {text}")
        return name

    def _enter(self, label: str, jump: str | None = None) -> None:
        self._lines += [jump or f"br label %{label}", f"{label}:"]
        self._label, self._block_start = label, len(self._lines)

    def _end_long_block(self) -> None:
        """LLVM's time grows as the square of a block's length. It cannot know that this branch is never taken."""
        never, onward = self._fresh("never"), self._fresh("onward")
        address = self._let("load volatile i64, ptr %table")
        taken = self._let(f"icmp eq i64 {address}, 1")
        self._enter(never, f"br i1 {taken}, label %{never}, label %{onward}")
        self._enter(onward, "ret void")

    def _value(self, node: Node, varies: bool = False) -> str:
        """The operand without its type, spread over the lanes if `varies`."""
        scalar = SCALARS[node.dtype]
        if node.op is Op.CONST:
            literal = f"0x{struct.pack('>d', node.attr).hex()}" if node.dtype in FLOATS else str(node.attr)
            return f"splat ({scalar} {literal})" if varies else literal
        if node.varies or not varies:
            return self.names[node]
        vector = self._type(node.dtype, True)
        first = self._let(f"insertelement {vector} poison, {scalar} {self.names[node]}, i32 0")
        mask = self._type(I32, True)
        return self._let(f"shufflevector {vector} {first}, {vector} poison, {mask} zeroinitializer")

    def _typed(self, node: Node, varies: bool = False) -> str:
        return f"{self._type(node.dtype, varies or node.varies)} {self._value(node, varies)}"

    def block(self, body: Sequence[Statement]) -> None:
        for statement in with_alike_joined(body):
            if isinstance(statement, Write) and len(self._lines) - self._block_start > _LONGEST_BLOCK:
                self._end_long_block()
            match statement:
                case Compute(node):
                    self.names[node] = self._expression(node)
                case Alike(nodes):
                    self.names.update(zip(nodes, self._math(nodes), strict=True))
                case Read(node, buffer, position, _) if position.varies:
                    self.names[node] = self._gather(buffer, position)
                case Write(buffer, position, value, _) if position.varies:
                    self._scatter(buffer, position, value)
                case Read(node, buffer, position, lane):
                    self.names[node] = self._load(
                        buffer, self._value(position), None if lane is None else self._value(lane)
                    )
                case Write(buffer, position, value, lane):
                    address = self._address(buffer, self._value(position), None if lane is None else self._value(lane))
                    # Unless it is volatile, LLVM turns a select into a masked store, which is far slower.
                    store = "store volatile" if value.op is Op.WHERE and buffer.kind == "scratch" else "store"
                    typed = self._typed(value, buffer.varies and lane is None)
                    self._lines.append(f"{store} {typed}, ptr {address}")
                case FetchAndAdd(node, buffer, position, amount):
                    address = self._address(buffer, self._value(position), None)
                    self.names[node] = self._let(f"atomicrmw add ptr {address}, {self._typed(amount)} monotonic")
                case Prefetch(buffer, position):
                    element, base = SCALARS[buffer.dtype], self._base(buffer)
                    address = self._let(f"getelementptr {element}, ptr {base}, {self._typed(position)}")
                    self.module.declarations["declare void @llvm.prefetch.p0(ptr, i32, i32, i32)"] = None
                    self._lines.append(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")
                case For():
                    self._for(statement)
                case If(condition, inner):
                    then, after = self._fresh("then"), self._fresh("after")
                    self._enter(then, f"br {self._typed(condition)}, label %{then}, label %{after}")
                    self.block(inner)
                    self._enter(after)
                case Repeat(inner):
                    again = self._fresh("again")
                    self._exits.append(self._fresh("after"))
                    self._enter(again)
                    self.block(inner)
                    self._enter(self._exits.pop(), f"br label %{again}")
                case LeaveIf(condition):
                    stay = self._fresh("stay")
                    self._enter(stay, f"br {self._typed(condition)}, label %{self._exits[-1]}, label %{stay}")
                case Subroutine():
                    self._lines.append(f"call void @{self.module.routine(statement)}(ptr %table, ptr %scratch)")

    def _for(self, loop: For) -> None:
        before = self._label
        body, latch, after, following = map(self._fresh, ("loop", "next", "after", "%v"))
        start, stop = self._value(loop.start), self._value(loop.stop)
        runs = self._let(f"icmp slt i64 {start}, {stop}")
        self._enter(body, f"br i1 {runs}, label %{body}, label %{after}")
        outer = dict(self.names) if loop.var in self._open else None
        self._open.append(loop.var)
        counter = self.names[loop.var] = self._let(f"phi i64 [{start}, %{before}], [{following}, %{latch}]")
        self.block(loop.body)
        self._open.pop()
        self.names = outer or self.names
        self._enter(latch)
        self._lines.append(f"{following} = add nsw i64 {counter}, 1")
        more = self._let(f"icmp slt i64 {following}, {stop}")
        self._enter(after, f"br i1 {more}, label %{body}, label %{after}")

    def _base(self, buffer: Buffer) -> str:
        key = buffer.name if buffer.kind == "external" else buffer
        if key not in self._bases:
            if buffer.kind == "local":
                if self.module.owners.setdefault(buffer, self) is not self:
                    raise ValueError(f"two subroutines use the local buffer {buffer.name!r}")
                text = f"alloca [{buffer.size} x {self._type(buffer.dtype, buffer.varies)}]"
            elif buffer.kind == "scratch":
                text = f"getelementptr inbounds i8, ptr %scratch, i64 {self.module.offset(buffer)}"
            else:
                slot = self.module.externals.setdefault(buffer.name, len(self.module.externals))
                text = f"load ptr, ptr {self._let(f'getelementptr i64, ptr %table, i64 {slot}', self._prologue)}"
            self._bases[key] = self._let(text, self._prologue)
        return self._bases[key]

    def _address(self, buffer: Buffer, position: str, lane: str | None) -> str:
        address = self._base(buffer)
        element = self._type(buffer.dtype, buffer.varies)
        address = self._let(f"getelementptr inbounds {element}, ptr {address}, i64 {position}")
        if lane is None:
            return address
        return self._let(f"getelementptr inbounds {SCALARS[buffer.dtype]}, ptr {address}, i64 {lane}")

    def _load(self, buffer: Buffer, position: str, lane: str | None) -> str:
        kind = self._type(buffer.dtype, buffer.varies and lane is None)
        return self._widened(self._let(f"load {kind}, ptr {self._address(buffer, position, lane)}"), buffer, False)

    def _widened(self, value: str, buffer: Buffer, varies: bool) -> str:
        if ir.value_type(buffer) == buffer.dtype:
            return value
        narrow, wide = (self._type(dtype, varies) for dtype in (buffer.dtype, I32))
        return self._let(f"{'zext' if buffer.dtype == 'u8' else 'sext'} {narrow} {value} to {wide}")

    def _by_lane(self, dtype: str, operands: Sequence[Node], one: Callable[[int, list[str]], str]) -> str:
        vectors = [self._typed(operand, True) for operand in operands]
        result = "poison"
        for lane in range(self.lanes):
            value = one(lane, [self._let(f"extractelement {vector}, i32 {lane}") for vector in vectors])
            kind = self._type(dtype, True)
            result = self._let(f"insertelement {kind} {result}, {SCALARS[dtype]} {value}, i32 {lane}")
        return result

    def _gather(self, buffer: Buffer, position: Node) -> str:
        return self._by_lane(
            ir.value_type(buffer),
            [position],
            lambda lane, at: self._load(buffer, at[0], str(lane) if buffer.varies else None),
        )

    def _strided(self, first: Node, buffer: Buffer, stride: int) -> str:
        lanes, dtype, scalar = self.lanes, ir.value_type(buffer), SCALARS[buffer.dtype]
        if not 0 < stride <= _WIDEST_SHUFFLED_STRIDE or (dtype != buffer.dtype and stride > 1):
            return self._by_lane(
                dtype,
                [],
                lambda lane, _: self._load(buffer, self._let(f"add i64 {self._value(first)}, {lane * stride}"), None),
            )
        span = f"<{(lanes - 1) * stride + 1} x {scalar}>"
        value = self._let(f"load {span}, ptr {self._address(buffer, self._value(first), None)}, align 1")
        if stride > 1:
            return self._let(
                f"shufflevector {span} {value}, {span} poison, {shuffle_mask(range(0, lanes * stride, stride))}"
            )
        return self._widened(value, buffer, True)

    def _scatter(self, buffer: Buffer, position: Node, value: Node) -> None:
        vectors = [self._typed(operand, True) for operand in (position, value)]
        for lane in range(self.lanes):
            at, own = (self._let(f"extractelement {vector}, i32 {lane}") for vector in vectors)
            self._lines.append(f"store {SCALARS[value.dtype]} {own}, ptr {self._address(buffer, at, str(lane))}")

    def _expression(self, node: Node) -> str:
        op, args, varies = node.op, node.args, node.varies
        kind = self._type(node.dtype, varies)
        if op is Op.LOAD:
            return (
                self._gather(node.attr, args[0])
                if args[0].varies
                else self._load(node.attr, self._value(args[0]), None)
            )
        if op is Op.STRIDED:
            return self._strided(args[0], *node.attr)
        if op is Op.LANE:
            return f"<{', '.join(f'i64 {lane}' for lane in range(self.lanes))}>"
        if op in MATH:
            return self._math([node])[0]
        if op is Op.LIBM:
            return self._libm_where(node)
        if op is Op.CAST:
            return self._cast(args[0], node.dtype)
        if op is Op.BITCAST:
            return self._let(f"bitcast {self._typed(args[0])} to {kind}")
        if op is Op.ANY:
            return self._any(args[0])
        if op is Op.NEG:
            return self._let(f"fneg {self._typed(args[0])}")
        if op is Op.WHERE:
            branches = ", ".join(self._typed(arg, varies) for arg in args[1:])
            return self._let(f"select {self._typed(args[0])}, {branches}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], node.dtype, varies, [self._typed(arg, varies) for arg in args])
        instruction = (_FLOAT_OPS if args[0].dtype in FLOATS else _INTEGER_OPS)[op]
        if args[0].dtype == BOOL:
            instruction = instruction.replace("icmp s", "icmp u")
        return self._let(f"{instruction} {self._typed(args[0], varies)}, {self._value(args[1], varies)}")

    def _intrinsic(self, name: str, dtype: str, varies: bool, operands: list[str]) -> str:
        kind = self._type(dtype, varies)
        full = f"@llvm.{name}.{f'v{self.lanes}' if varies else ''}{dtype}"
        self.module.declarations[f"declare {kind} {full}({', '.join([kind] * len(operands))})"] = None
        return self._let(f"call {kind} {full}({', '.join(operands)})")

    def _any(self, condition: Node) -> str:
        mask = self._let(f"bitcast {self._typed(condition, True)} to i{self.lanes}")
        return self._let(f"icmp ne i{self.lanes} {mask}, 0")

    def _cast(self, value: Node, dtype: str) -> str:
        kind = self._type(dtype, value.varies)
        if value.dtype == BOOL:
            how = "uitofp" if dtype in FLOATS else "zext"
        elif (value.dtype in FLOATS) != (dtype in FLOATS):
            how = "sitofp" if dtype in FLOATS else "fptosi"
        else:
            wider = _BYTES[dtype] > _BYTES[value.dtype]
            how = ("fpext" if wider else "fptrunc") if dtype in FLOATS else ("sext" if wider else "trunc")
        result = self._let(f"{how} {self._typed(value)} to {kind}")
        # An integer made from NaN is poison, which would let LLVM drop the clamp on an index.
        return self._let(f"freeze {kind} {result}") if how == "fptosi" else result

    def _math(self, nodes: Sequence[Node]) -> list[str]:
        op, dtype, lanes, count = nodes[0].op, nodes[0].dtype, self.lanes, len(nodes)

        def build(function: _Function, parameters: list[Node]) -> str:
            result = vecmath.FUNCTIONS[op](*parameters)
            function.block([Compute(n) for n in ir.reachable([result], lambda n: n.op in (Op.CONST, Op.OPAQUE))])
            return function.names[result]

        wide = vector_of(dtype, count * lanes)
        operands = [self._joined(args) for args in zip(*(node.args for node in nodes), strict=True)]
        helper = self.module.helper(str(op), dtype, count * lanes, len(operands), build)
        result = self._let(f"call fastcc {wide} @{helper}({', '.join(operands)})")
        if not nodes[0].varies:
            return [self._let(f"extractelement {wide} {result}, i32 0")]
        parts = (range(k * lanes, (k + 1) * lanes) for k in range(count))
        return [self._let(f"shufflevector {wide} {result}, {wide} poison, {shuffle_mask(part)}") for part in parts]

    def _joined(self, values: Sequence[Node]) -> str:
        """Their number is a power of two."""
        if len(values) == 1:
            return self._typed(values[0], True)
        half, lanes = len(values) // 2, len(values) * self.lanes
        halves = f"{self._joined(values[:half])}, {self._joined(values[half:])}"
        return (
            f"{vector_of(values[0].dtype, lanes)} {self._let(f'shufflevector {halves}, {shuffle_mask(range(lanes))}')}"
        )

    def _libm_where(self, node: Node) -> str:
        """`where(rare, libm(argument), usual)`, calling the C library only if some lane needs it."""
        rare, argument, usual = node.args
        scalar, kind = SCALARS[node.dtype], self._type(node.dtype, True)
        symbol = "@" + node.attr + ("f" if node.dtype == F32 else "")
        self.module.declarations[f"declare {scalar} {symbol}({scalar})"] = None

        def build(function: _Function, parameters: list[Node]) -> str:
            return function._by_lane(
                node.dtype,
                parameters,
                lambda _, value: function._let(f"call {scalar} {symbol}({scalar} {value[0]})"),
            )

        helper = self.module.helper(f"libm.{node.attr}", node.dtype, self.lanes, 1, build)
        before, slow, after = self._label, self._fresh("slow"), self._fresh("after")
        fast = self._value(usual, True)
        self._enter(slow, f"br i1 {self._any(rare)}, label %{slow}, label %{after}")
        exact = self._let(f"call fastcc {kind} @{helper}({self._typed(argument, True)})")
        mixed = self._let(f"select {self._typed(rare, True)}, {kind} {exact}, {kind} {fast}")
        self._enter(after)
        return self._let(f"phi {kind} [{fast}, %{before}], [{mixed}, %{slow}]")
