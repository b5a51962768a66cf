"""Put values in the place of nodes, and fold what that makes constant."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence

from . import ir
from .ir import Node
from .operations import Op


def substituted(
    roots: Sequence[Node], values: Mapping[Node, Node], load: Callable[[Node, Node], Node] | None = None
) -> list[Node]:
    """A zero that comes from `values` is structural: it absorbs any factor, even one that is not finite.

    `load(node, new index)` stands in for each load.
    """
    new = dict(values)
    for node in ir.reachable(roots, values.__contains__):
        args = [new[arg] for arg in node.args]
        if load and node.op is Op.LOAD:
            new[node] = load(node, args[0])
        else:
            new[node] = with_operands(node, args)
    return [new[root] for root in roots]


def with_operands(node: Node, args: list[Node]) -> Node:
    if all(map(operator.is_, args, node.args)):
        return node
    if node.op is Op.REDUCE:
        return ir.reduce(node.attr[0], node.attr[1], args[0])
    if node.op is Op.LOAD:
        return ir.load(node.attr, args[0])
    return ir.make(node.op, node.dtype, *args, attr=node.attr, substituted=True)
