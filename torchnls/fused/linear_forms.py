"""Multiply out what a loop applies to its data one linear step after another.

A rotation by an axis and an angle takes a point through two cross products, and each derivative of it through more.
All of that is a matrix that does not change in the loop, so it is made once, outside.

That rounds differently, and a product of factors may leave the range of floats. So only derivatives are rewritten,
and only from the first step that the unknowns take part in: k·(u − v) is exact where k·u − k·v is not.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from . import ir
from .ir import Node
from .operations import Op
from .simplify import with_operands

Form = dict[Node, Node]  # a sum: for each value that changes in the loop, its factor, which does not

_MOST_TERMS = 6
_LEAST_SAVING = 0.75


def multiplied_out(derivatives: Sequence[Node], values: Sequence[Node], unknowns: Sequence[Node]) -> list[Node]:
    """The same derivatives, to rounding. The `values`, which may be among them, stay as they are written."""
    nodes, forms, of_x = ir.reachable(derivatives), dict[Node, Form](), set(unknowns)
    for node in nodes:
        if not of_x.isdisjoint(node.args):
            of_x.add(node)
        if (
            node.free
            and node.dtype in ir.FLOATS
            and (node in of_x or node.op is Op.NEG)
            and (form := _form_of(node, forms))
        ):
            forms[node] = form
    chosen = _worthwhile(nodes, derivatives, forms, set(ir.reachable(values)))
    new: dict[Node, Node] = {}

    def rewritten(root: Node) -> Node:
        for node in ir.reachable([root], new.__contains__):
            new[node] = with_operands(node, [new[arg] for arg in node.args])
        return new[root]

    for node in filter(chosen.__contains__, nodes):
        terms = sorted(forms[node].items(), key=lambda term: not term[1].equals(1))
        new[node] = ir.fold("sum", [rewritten(value) * rewritten(factor) for value, factor in terms], node.dtype)
    return list(map(rewritten, derivatives) if chosen else derivatives)


def _form_of(node: Node, forms: dict[Node, Form]) -> Form | None:
    def of(value: Node) -> Form | None:
        return forms.get(value, {value: ir.const(1, value.dtype)}) if value.free else None

    def product(a: Node, b: Node) -> Form | None:
        moving, steady = (a, b) if a.free else (b, a)
        form = None if steady.free else of(moving)
        return form and {value: factor * steady for value, factor in form.items()}

    minus, args = ir.const(-1, node.dtype), node.args
    match node.op:
        case Op.NEG:
            return product(args[0], minus)
        case Op.MUL:
            return product(*args)
        case Op.ADD:
            return _sum(of(args[0]), of(args[1]))
        case Op.SUB:
            return _sum(of(args[0]), product(args[1], minus))
        case Op.FMA:
            return _sum(product(*args[:2]), of(args[2]))
    return None


def _sum(a: Form | None, b: Form | None) -> Form | None:
    """None for t − t₀ and for u − v, which are exact where they cancel."""
    if not a or not b or len(a | b) > _MOST_TERMS or all(f.op is Op.CONST for f in (*a.values(), *b.values())):
        return None
    return a | {value: ir.combine("sum", a[value], factor) if value in a else factor for value, factor in b.items()}


def _worthwhile(nodes: list[Node], roots: Sequence[Node], forms: dict[Node, Form], kept: set[Node]) -> set[Node]:
    """The forms that something else uses, from each connected set of forms that gets shorter for it."""
    leaders = {node: node for node in forms}

    def leader(node: Node) -> Node:
        while leaders[node] is not node:
            leaders[node] = leaders[leaders[node]]
            node = leaders[node]
        return node

    for node in forms:
        for arg in filter(forms.__contains__, node.args):
            leaders[leader(arg)] = leader(node)
    used = {arg for node in nodes if node not in forms for arg in node.args}.union(roots) & forms.keys() - kept
    before, after = Counter(leader(node) for node in forms.keys() - kept if node.op is not Op.NEG), Counter[Node]()
    mixing = {leader(node) for node in used if len(forms[node]) > 1}  # the others only scale, which gains little
    for node in used:
        after[leader(node)] += len(forms[node])
    return {
        node for node in used if leader(node) in mixing and after[leader(node)] < _LEAST_SAVING * before[leader(node)]
    }
