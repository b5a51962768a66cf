"""Reverse-mode differentiation of the IR: the derivatives of one value by many inputs.

An adjoint is an expression in the loop variables of its node. It passes to an operand with fewer of them as a sum.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..runtime.errors import Unsupported
from . import ir
from .autodiff import PARTIALS, STEEP, passes_a_derivative, times
from .ir import I32, Node, where
from .operations import Op
from .saturation import Saturation


class _Adjoint(NamedTuple):
    """`value` where `guard` holds, else zero: a branch that is not taken may hold NaN, and 0 · NaN is NaN."""

    value: Node
    guard: Node = ir.TRUE
    steep: bool = False  # it has passed a slope that may be infinite

    @property
    def plain(self) -> Node:
        return where(self.guard, self.value, 0)


def adjoints(root: Node, is_input: Callable[[Node], bool]) -> dict[Node, Node]:
    """The derivative of `root` by each input that it depends on, at each trip of that input's loops."""
    nodes, live = ir.reachable([root]), set[Node]()
    for node in nodes:
        passes = node.op is not Op.LOAD and passes_a_derivative(node) and not live.isdisjoint(node.args)
        if passes or (node.dtype in ir.FLOATS and is_input(node)):
            live.add(node)

    # For each node, what its users pass on to it, by the variables to sum that over.
    passed: dict[Node, dict[frozenset[Node], list[_Adjoint]]] = {
        root: {frozenset(): [_Adjoint(ir.const(1, root.dtype))]}
    }
    found, saturation = {}, Saturation(nodes)
    for node in reversed(nodes):
        if node not in live or node not in passed:
            continue
        adjoint = _merged([_summed(_merged(parts), over, node) for over, parts in passed.pop(node).items()])
        if is_input(node):
            found[node] = adjoint.plain
            continue
        for operand, contribution in _contributions(node, adjoint, live, saturation):
            passed.setdefault(operand, {}).setdefault(node.free - operand.free, []).append(contribution)
    return found


def _contributions(
    node: Node, adjoint: _Adjoint, live: set[Node], saturation: Saturation
) -> Iterator[tuple[Node, _Adjoint]]:
    if node.op is Op.WHERE:
        condition, *branches = node.args
        for branch, taken in zip(branches, (condition, ~condition), strict=True):
            if branch in live:
                yield branch, adjoint._replace(guard=adjoint.guard & taken)
    elif node.op in (Op.CAST, Op.REDUCE):
        yield node.args[0], adjoint._replace(value=ir.cast(adjoint.value, node.args[0].dtype))
    elif node.op not in PARTIALS:
        raise Unsupported(f"the derivative of {node.op} is not compiled")
    else:
        for position, (operand, partial) in enumerate(zip(node.args, PARTIALS[node.op], strict=True)):
            if operand in live and not (factor := partial(node, *node.args)).equals(0):
                value, steep = times(factor, adjoint.value), adjoint.steep or node.op in STEEP
                if steep and factor.op is not Op.CONST:
                    value = where(ir.equal(factor, 0) | ir.equal(adjoint.value, 0), 0, value)
                flat = saturation.flat(node, position, factor)
                yield operand, _Adjoint(value, adjoint.guard if flat is None else adjoint.guard & ~flat, steep)


def _merged(parts: list[_Adjoint]) -> _Adjoint:
    by_guard: dict[Node, list[Node]] = {}
    for part in parts:
        by_guard.setdefault(part.guard, []).append(part.value)
    dtype, steep = parts[0].value.dtype, any(part.steep for part in parts)
    sums = [_Adjoint(ir.fold("sum", values, dtype), guard, steep) for guard, values in by_guard.items()]
    if len(sums) == 1:
        return sums[0]
    always = ir.TRUE in by_guard or any(~guard in by_guard for guard in by_guard)
    guard = ir.TRUE if always else functools.reduce(operator.or_, by_guard)
    return _Adjoint(ir.fold("sum", [part.plain for part in sums], dtype), guard, steep)


def _summed(adjoint: _Adjoint, over: frozenset[Node], node: Node) -> _Adjoint:
    variables = sorted(over, key=lambda var: var.id)
    if over.isdisjoint(adjoint.guard.free):
        return adjoint._replace(value=ir.reduce("sum", variables, adjoint.value))
    # Only inside a loop over observations can all that uses a node be masked away.
    guard = ir.reduce("max", variables, ir.cast(adjoint.guard, I32)) > 0 if node.free else ir.TRUE
    return _Adjoint(ir.reduce("sum", variables, adjoint.plain), guard, adjoint.steep)
