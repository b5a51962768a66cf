"""Show the compiler's stages. `TORCHNLS_DUMP=tape,program,llvm,triton` prints those named, as they are made."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, get_args

from ..runtime.errors import warn
from .ir import Buffer, Node
from .operations import Op
from .statements import (
    Bind,
    Compute,
    FetchAndAdd,
    For,
    If,
    LeaveIf,
    Prefetch,
    Read,
    Repeat,
    Statement,
    Subroutine,
    Write,
)

DumpStage = Literal["tape", "program", "llvm", "triton"]


def dump(stage: DumpStage, text: Callable[[], str], of: str = "the residual") -> None:
    wanted = set(os.environ.get("TORCHNLS_DUMP", "").replace(",", " ").split())
    if unknown := wanted.difference(get_args(DumpStage)):
        warn(f"TORCHNLS_DUMP names {', '.join(sorted(unknown))}; the stages are {', '.join(get_args(DumpStage))}.")
    if stage in wanted:
        print(f"--- {stage} of {of} ---\n{text()}", file=sys.stderr)


def format_program(body: Sequence[Statement]) -> str:
    printer = _Printer()
    lines = ["kernel:", *printer.block(body)]
    for routine in printer.routines:  # which grows as they call others
        lines += [f"{printer.name(routine)}:", *printer.block(routine.body)]
    return "\n".join(lines)


class _Printer:
    """Numbers values, buffers and subroutines in the order in which they appear."""

    def __init__(self) -> None:
        self._names: dict[Node | Buffer | Subroutine, str] = {}
        self.routines: list[Subroutine] = []

    def name(self, item: Node | Buffer | Subroutine) -> str:
        if isinstance(item, Node) and item.op is Op.CONST:
            return repr(item.attr)
        if isinstance(item, Buffer) and item.kind == "external":
            return item.name
        if isinstance(item, Subroutine) and item not in self._names:
            self.routines.append(item)
        stem = "%" if isinstance(item, Node) else f"{item.name}." if isinstance(item, Buffer) else "routine"
        return self._names.setdefault(item, f"{stem}{len(self._names)}")

    def _element(self, buffer: Buffer, position: Node, lane: Node | None = None) -> str:
        labelled = position.op is Op.CONST and position.attr < len(buffer.labels)
        index = buffer.labels[position.attr] if labelled else self.name(position)
        return f"{self.name(buffer)}[{index}]{'' if lane is None else f'.lane({self.name(lane)})'}"

    def _defined(self, node: Node) -> str:
        return f"{self.name(node)}: {node.dtype}{' per lane' * node.varies} ="

    def _expression(self, node: Node) -> str:
        if node.op is Op.LOAD:
            return self._element(node.attr, node.args[0])
        if node.op is Op.STRIDED:
            return f"{self.name(node.attr[0])}[{self.name(node.args[0])} + {node.attr[1]} * lane]"
        return f"{node.op}({', '.join(map(self.name, node.args))})"

    def block(self, body: Sequence[Statement]) -> Iterator[str]:
        for statement in body:
            yield f"  {self._line(statement)}"
            if isinstance(statement, For | If | Repeat):
                yield from (f"  {line}" for line in self.block(statement.body))

    def _line(self, statement: Statement) -> str:
        match statement:
            case Compute(node):
                return f"{self._defined(node)} {self._expression(node)}"
            case Read(node, buffer, position, lane):
                return f"{self._defined(node)} {self._element(buffer, position, lane)}"
            case Write(buffer, position, value, lane):
                return f"{self._element(buffer, position, lane)} = {self.name(value)}"
            case FetchAndAdd(node, buffer, position, amount):
                return f"{self._defined(node)} fetch_and_add({self._element(buffer, position)}, {self.name(amount)})"
            case Prefetch(buffer, position):
                return f"prefetch {self._element(buffer, position)}"
            case Bind(buffer, source, first, stride):
                return f"bind {self.name(buffer)} to {self._element(source, first)}, stride {self.name(stride)}"
            case For(var, start, stop, _):
                return f"for {self.name(var)} in range({self.name(start)}, {self.name(stop)}):"
            case If(condition, _):
                return f"if {self.name(condition)}:"
            case Repeat():
                return "repeat:"
            case LeaveIf(condition):
                return f"leave if {self.name(condition)}"
            case Subroutine():
                return f"call {self.name(statement)}"
