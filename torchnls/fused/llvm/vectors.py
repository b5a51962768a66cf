"""LLVM's vector types, and which statements can share one wider vector."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..ir import BOOL, F32, F64, I32, I64, Node
from ..operations import MATH, Op
from ..statements import Compute, Statement

SCALARS = {F32: "float", F64: "double", I32: "i32", I64: "i64", BOOL: "i1", "i8": "i8", "u8": "i8", "i16": "i16"}


def vector_of(dtype: str, lanes: int) -> str:
    return f"<{lanes} x {SCALARS[dtype]}>"


def shuffle_mask(lanes: range) -> str:
    return f"{vector_of(I32, len(lanes))} <{', '.join(f'i32 {lane}' for lane in lanes)}>"


class Alike(NamedTuple):
    """One elementary function at several arguments. As one call, their long chains of operations overlap."""

    nodes: list[Node]


def with_alike_joined(body: Sequence[Statement]) -> Iterator[Statement | Alike]:
    def function(statement: Statement) -> tuple[Op, str] | None:
        if isinstance(statement, Compute) and statement.node.op in MATH and statement.node.varies:
            return statement.node.op, statement.node.dtype
        return None

    for kind, group in itertools.groupby(body, function):
        statements = list(group)
        nodes = [statement.node for statement in statements if kind and isinstance(statement, Compute)]
        joins = len(nodes) in (2, 4) and not any(arg in nodes for node in nodes for arg in node.args)
        yield from [Alike(nodes)] if joins else statements
