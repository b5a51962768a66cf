"""Put values in the place of nodes, and fold what that makes constant."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence

from . import ir
from .ir import Node

_BINARY = ("add", "sub", "mul", "div", "lt", "le", "eq", "and", "or", "xor", "shl", "shr", "quotient")
_FOLDS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "eq")},
    **{name: getattr(math, name) for name in ("sqrt", "exp", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "div": operator.truediv,
    "round": round,
}


def substituted(
    roots: Sequence[Node], values: Mapping[Node, Node], load: Callable[[Node, Node], Node] | None = None
) -> list[Node]:
    """A zero that comes from `values` is structural: it absorbs any factor, even one that is not finite.

    `load(node, new index)` stands in for each load.
    """
    new = dict(values)
    for node in ir.reachable(roots, values.__contains__):
        args = [new[arg] for arg in node.args]
        if load and node.op == "load":
            new[node] = load(node, args[0])
        else:
            new[node] = with_operands(node, args)
    return [new[root] for root in roots]


def with_operands(node: Node, args: list[Node]) -> Node:
    return node if all(map(operator.is_, args, node.args)) else _rebuilt(node, args)


def _rebuilt(node: Node, args: list[Node]) -> Node:
    op = node.op
    if op in _FOLDS and all(arg.op == "const" and arg.dtype in ir.FLOATS for arg in args):
        try:
            return ir.const(_FOLDS[op](*(arg.attr for arg in args)), node.dtype)
        except (ValueError, ArithmeticError):
            pass
    zero = [arg.equals(0) for arg in args]
    if op == "fma":
        if any(zero[:2]):
            return args[2]
        return _rebuilt(ir.make("mul", node.dtype, *node.args[:2]), args[:2]) if zero[2] else ir.fma(*args)
    if (op == "mul" and any(zero)) or (op == "div" and zero[0]):
        return ir.const(0, node.dtype)
    if op in ("add", "sub") and any(zero):
        return args[0] if zero[1] else args[1] if op == "add" else -args[1]
    if op in _BINARY:
        return ir.binary(op, *args)
    if op == "where":
        return ir.where(*args)
    if op == "cast":
        return ir.cast(args[0], node.dtype)
    if op == "reduce":
        return ir.reduce(node.attr[0], node.attr[1], args[0])
    if op == "load":
        return ir.load(node.attr, args[0])
    return -args[0] if op == "neg" else ir.make(op, node.dtype, *args, attr=node.attr)
