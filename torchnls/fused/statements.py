"""The statements of a program, which put the IR's expressions in order and give them memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from .ir import Buffer, Node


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
