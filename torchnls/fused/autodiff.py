"""Sparse forward-mode differentiation of the IR.

A derivative that is zero by structure is absent, so it costs nothing and never meets an inf.
At kinks the formulas choose the same one-sided values as torch's.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

from ..runtime.errors import Unsupported
from . import ir
from .ir import Node, apply, where
from .operations import Op

Gradient = dict[int, Node]


def _const(like: Node, value: float) -> Node:
    return ir.const(value, like.dtype)


def sign(a: Node) -> Node:
    return where(a > 0, 1, where(a < 0, -1, _const(a, 0)))


def _gaussian(a: Node) -> Node:
    return (2 / math.sqrt(math.pi)) * apply(Op.EXP, -(a * a))


def _over_squares(top: Node, a: Node, b: Node) -> Node:
    squares = ir.fma(a, a, b * b)
    return where(ir.equal(squares, 0), 0, top / squares)


# For each operation, its partial derivatives as functions of (result, *operands).
PARTIALS: dict[Op, tuple[Callable[..., Node], ...]] = {
    Op.NEG: (lambda y, a: _const(y, -1),),
    Op.ADD: (lambda y, a, b: _const(y, 1), lambda y, a, b: _const(y, 1)),
    Op.SUB: (lambda y, a, b: _const(y, 1), lambda y, a, b: _const(y, -1)),
    Op.MUL: (lambda y, a, b: b, lambda y, a, b: a),
    Op.FMA: (lambda y, a, b, c: b, lambda y, a, b, c: a, lambda y, a, b, c: _const(y, 1)),
    Op.DIV: (lambda y, a, b: 1 / b, lambda y, a, b: y * -(1 / b)),
    Op.FMOD: (lambda y, a, b: _const(y, 1), lambda y, a, b: -apply(Op.TRUNC, a / b)),
    Op.COPYSIGN: (lambda y, a, b: sign(a) * sign(y), lambda y, a, b: _const(y, 0)),
    Op.ABS: (lambda y, a: sign(a),),
    Op.SQRT: (lambda y, a: 0.5 / y,),
    Op.EXP: (lambda y, a: y,),
    Op.EXP2: (lambda y, a: y * math.log(2),),
    Op.EXPM1: (lambda y, a: y + 1,),
    Op.LOG: (lambda y, a: 1 / a,),
    Op.LOG2: (lambda y, a: (1 / math.log(2)) / a,),
    Op.LOG10: (lambda y, a: (1 / math.log(10)) / a,),
    Op.LOG1P: (lambda y, a: 1 / (a + 1),),
    Op.POW: (
        lambda y, a, b: where(ir.equal(b, 0), 0, b * apply(Op.POW, a, b - 1)),
        lambda y, a, b: where(ir.equal(a, 0) & (b >= 0), 0, y * apply(Op.LOG, a)),
    ),
    Op.HYPOT: (lambda y, a, b: a / y, lambda y, a, b: b / y),
    Op.ERF: (lambda y, a: _gaussian(a),),
    Op.ERFC: (lambda y, a: -_gaussian(a),),
    Op.SIN: (lambda y, a: apply(Op.COS, a),),
    Op.COS: (lambda y, a: -apply(Op.SIN, a),),
    Op.TAN: (lambda y, a: ir.fma(y, y, 1),),
    Op.ASIN: (lambda y, a: 1 / ir.sqrt(ir.fma(-a, a, 1)),),
    Op.ACOS: (lambda y, a: -1 / ir.sqrt(ir.fma(-a, a, 1)),),
    Op.ATAN: (lambda y, a: 1 / ir.fma(a, a, 1),),
    Op.ATAN2: (lambda y, a, b: _over_squares(b, a, b), lambda y, a, b: _over_squares(-a, a, b)),
    Op.SINH: (lambda y, a: apply(Op.COSH, a),),
    Op.COSH: (lambda y, a: apply(Op.SINH, a),),
    Op.TANH: (lambda y, a: ir.fma(-y, y, 1),),
    Op.ASINH: (lambda y, a: 1 / ir.sqrt(ir.fma(a, a, 1)),),
    Op.ACOSH: (lambda y, a: 1 / ir.sqrt(ir.fma(a, a, -1)),),
    Op.ATANH: (lambda y, a: 1 / ir.fma(-a, a, 1),),
    Op.SIGMOID: (lambda y, a: y * (1 - y),),
}
# Finite where their slope is not. √(a·t) does not depend on a at t = 0, so there 0 · inf must be 0.
STEEP = (Op.SQRT, Op.POW, Op.ASIN, Op.ACOS, Op.ACOSH)
_PIECEWISE_CONSTANT = (Op.FLOOR, Op.CEIL, Op.TRUNC, Op.ROUND, Op.HOLD)


def gradients(outputs: Sequence[Node], seeds: Mapping[Node, Gradient], budget: int) -> list[Gradient]:
    """For each output, its derivative by the index of each unknown that it depends on.

    `seeds` holds the derivatives of the inputs. Raises `Unsupported`, before it makes any, if there would be more
    than `budget` intermediate derivatives.
    """
    known = dict(seeds)
    for node in _dependent(outputs, seeds, budget):
        known[node] = _chain(node, [known.get(arg, {}) for arg in node.args])
    return [dict(sorted(known.get(output, {}).items())) for output in outputs]


def _dependent(outputs: Sequence[Node], seeds: Mapping[Node, Gradient], budget: int) -> list[Node]:
    """The nodes that have a derivative, operands first."""
    unknowns = {node: sum(1 << j for j in seed) for node, seed in seeds.items()}  # as bits
    found = []
    for node in ir.reachable(outputs):
        operands = [bits for arg in node.args if (bits := unknowns.get(arg))]
        if operands and passes_a_derivative(node):
            found.append(node)
            unknowns[node] = functools.reduce(operator.or_, operands)
            budget -= unknowns[node].bit_count() if len(operands) > 1 or node.op is not Op.ADD else 0
            if budget < 0:
                raise Unsupported("the residual's Jacobian is too large to compile")
    return found


def passes_a_derivative(node: Node) -> bool:
    # The lowering uses a maximum or minimum only to compare with.
    summed = node.op is not Op.REDUCE or node.attr[0] == "sum"
    return node.dtype in ir.FLOATS and node.op not in _PIECEWISE_CONSTANT and summed


def second_derivatives(gradient: Gradient, seeds: Mapping[Node, Gradient], budget: int) -> dict[tuple[int, int], Node]:
    """The lower triangle of the Hessian."""
    rows = zip(gradient, gradients(list(gradient.values()), seeds, budget), strict=True)
    return {(i, j): entry for i, row in rows for j, entry in row.items() if j <= i}


def _chain(node: Node, operands: list[Gradient]) -> Gradient:
    if node.op is Op.WHERE:
        zero = _const(node, 0)
        _, a, b = operands
        return {j: where(node.args[0], a.get(j, zero), b.get(j, zero)) for j in a | b}
    if node.op is Op.CAST:
        return {j: ir.cast(d, node.dtype) for j, d in operands[0].items()}
    if node.op is Op.REDUCE:
        return {j: ir.reduce("sum", node.attr[1], d) for j, d in operands[0].items()}
    if node.op not in PARTIALS:
        raise Unsupported(f"the derivative of {node.op} is not compiled")
    if node.op is Op.MUL and node.args[0] is node.args[1]:
        return {j: times(node.args[0], d * 2) for j, d in operands[0].items()}
    terms: dict[int, list[Node]] = {}
    for partial, operand in zip(PARTIALS[node.op], operands, strict=True):
        if operand:
            factor, steep = partial(node, *node.args), node.op in STEEP and operand is operands[0]
            for j, d in operand.items():
                term = times(factor, d)
                if steep and d.op is not Op.CONST:
                    # Only where the slope is not finite, or the second derivative would be lost wherever d is 0.
                    term = where(ir.equal(d, 0) & ~(abs(factor) < math.inf), 0, term)
                terms.setdefault(j, []).append(term)
    return {j: ir.fold("sum", parts, node.dtype) for j, parts in terms.items()}


def times(a: Node, b: Node) -> Node:
    """`a * b`, regrouped so that factors which do not change in the innermost loop meet outside it."""
    if a.op is b.op is Op.CONST:
        return _const(a, a.attr * b.attr)
    for product, other in ((a, b), (b, a)):
        if product.op is Op.NEG and product.free:
            inner = product.args[0]
            if other.free < inner.free:
                return times(inner, -other)
        if product.op is Op.MUL and other.free < product.free:
            for steady, moving in (product.args, product.args[::-1]):
                if steady.free | other.free < moving.free:
                    return moving * (steady * other)
    return a * b
