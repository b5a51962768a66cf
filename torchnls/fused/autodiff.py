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
from .saturation import LOGARITHMS, Saturation

Gradient = dict[int, Node]
_Factored = list[tuple[Node, Gradient]]  # a sum of gradients, each with a scale
_Part = tuple[Node, Gradient, Node | None]  # one such term, and where it is zero whatever its factors are

_MOST_PARTS = 16


def _const(like: Node, value: float) -> Node:
    return ir.const(value, like.dtype)


def sign(a: Node) -> Node:
    return where(a > 0, 1, where(a < 0, -1, _const(a, 0)))


def _gaussian(a: Node) -> Node:
    return (2 / math.sqrt(math.pi)) * apply(Op.EXP, -(a * a))


def _over_squares(top: Node, a: Node, b: Node) -> Node:
    squares = ir.fma(a, a, b * b)
    return where(ir.equal(squares, 0), 0, top / squares)


def _direction(a: Node, length: Node) -> Node:
    return where(ir.equal(length, 0), 0, a / length)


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
    Op.HYPOT: (lambda y, a, b: _direction(a, y), lambda y, a, b: _direction(b, y)),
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
_GROWING = (Op.EXP, Op.EXP2, Op.EXPM1, Op.SINH, Op.COSH, Op.POW)
_PIECEWISE_CONSTANT = (Op.FLOOR, Op.CEIL, Op.TRUNC, Op.ROUND, Op.HOLD)


def gradients(
    outputs: Sequence[Node], seeds: Mapping[Node, Gradient], budget: int, for_reverse: bool = False
) -> list[Gradient]:
    """For each output, its derivative by the index of each unknown that it depends on.

    `seeds` holds the derivatives of the inputs. Raises `Unsupported`, before it makes any, if there would be more
    than `budget` intermediate derivatives. With `for_reverse` they suit being differentiated in reverse mode.
    """
    nodes = ir.reachable(outputs)
    dependent = _dependent(nodes, seeds, budget)
    tangents = _Tangents(seeds, Saturation(nodes), for_reverse)
    for node in dependent:
        tangents.add(node)
    return [dict(sorted(tangents.known.get(output, {}).items())) for output in outputs]


def _dependent(nodes: Sequence[Node], seeds: Mapping[Node, Gradient], budget: int) -> list[Node]:
    """The nodes that have a derivative, operands first."""
    unknowns = {node: sum(1 << j for j in seed) for node, seed in seeds.items()}  # as bits
    found = []
    for node in nodes:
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


class _Tangents:
    """The derivatives of nodes, which are added operands first.

    That of eᵘ overflows before eᵘ does, although that of log(1 + eᵘ) is modest. So on the way to a node that shrinks
    it, a huge factor is kept apart, and meets the small slope first. This is the preaccumulation of local derivatives.
    """

    def __init__(self, seeds: Mapping[Node, Gradient], saturation: Saturation, for_reverse: bool) -> None:
        self.known, self._saturation, self._for_reverse = dict(seeds), saturation, for_reverse
        self._factored: dict[Node, _Factored] = {}

    def add(self, node: Node) -> None:
        shrinks, grows = node in self._saturation.shrinking, node in self._saturation.growing
        parts = self._parts(node) if shrinks or grows else []
        if shrinks:
            self.known[node] = _sum([_unless(flat, _scaled(scale, d)) for scale, d, flat in parts])
        else:
            self.known[node] = self._chain(node)
        if grows and len(parts) <= _MOST_PARTS:
            self._factored[node] = [
                (scale if flat is None else where(flat, 0, scale), _unless(flat, d)) for scale, d, flat in parts
            ]

    def _chain(self, node: Node) -> Gradient:
        operands = [self.known.get(arg, {}) for arg in node.args]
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
        terms = []
        for position, operand in enumerate(operands):
            if operand:
                slope, flat = self._slope(node, position)
                if node.op in STEEP and not position:
                    terms.append(_unless(flat, _steeply_scaled(slope, operand)))
                elif len(operands) == 1:  # the slope itself is zero where flat, and stays a factor that sums can share
                    terms.append(_scaled(slope, _unless(flat, operand, within=node)))
                else:
                    terms.append(_unless(flat, _scaled(slope, operand)))
        return _sum(terms)

    def _slope(self, node: Node, position: int) -> tuple[Node, Node | None]:
        slope = PARTIALS[node.op][position](node, *node.args)
        return slope, self._saturation.flat(node, position, slope)

    def _parts(self, node: Node) -> list[_Part]:
        """The derivative as a sum, whose scales are no larger than the value where that is huge."""
        parts = []
        for position, arg in enumerate(node.args):
            if self.known.get(arg):
                plain = [(_const(node, 1), self.known[arg])]
                passes = node.op not in _GROWING or (node.op is Op.POW and not position)
                for scale, d in self._factored.get(arg, plain) if passes else plain:
                    parts.append(self._part(node, position, scale, d))
        return parts

    def _part(self, node: Node, position: int, scale: Node, d: Gradient) -> _Part:
        """What `node` makes of the term `scale · d` in the derivative of an operand."""
        op, operand, one = node.op, node.args[position], _const(node, 1)
        slope, flat = self._slope(node, position)
        if op is Op.POW:
            large = abs(node) > 1
            unit, rest = where(large, node, 1), where(large, 1, node)
            if position:
                return unit, _scaled(rest * apply(Op.LOG, node.args[0]), d), flat
            # By the logarithmic derivative where that is defined, since the slope leaves the range before the value.
            relative = node.args[1] * rest * self._ratio(scale, operand)
            relative = where(large | (abs(operand) > 1), relative, slope * scale)
            return unit, _steeply_scaled(relative, d, scale), flat
        if op is Op.SQRT:
            return one, _steeply_scaled(0.5 * self._ratio(scale, node), d, scale), None
        if op in LOGARITHMS:
            return self._ratio(scale, operand + 1 if op is Op.LOG1P else operand) * LOGARITHMS[op], d, None
        if op is Op.DIV and not position:
            return self._ratio(scale, node.args[1]), d, self._slope(node, 1)[1] if not scale.equals(1) else None
        if op is Op.DIV:
            ratio = self._ratio(scale, operand)
            return (-node, _scaled(ratio, d), flat) if scale.equals(1) else (-node * ratio, d, flat)
        if op in _GROWING:
            return slope, _unless(flat, d, within=node), None
        return _kept_together(scale, slope), d, None

    def _ratio(self, a: Node, b: Node) -> Node:
        """A reciprocal is quicker, since it is shared. But its adjoint would be as huge as `a`."""
        return a / b if self._for_reverse else _kept_together(a, 1 / b)


def _kept_together(a: Node, b: Node) -> Node:
    """A product that no later pass regroups."""
    return ir.fma(a, b, -0.0) if a.free and b.free else a * b


def _scaled(factor: Node, gradient: Gradient) -> Gradient:
    return {j: times(factor, d) for j, d in gradient.items()}


def _steeply_scaled(factor: Node, gradient: Gradient, scale: Node | None = None) -> Gradient:
    """With 0 · inf as 0. `factor` may be the product of such a slope and a `scale`."""
    terms = _scaled(factor, gradient)
    for j, d in gradient.items():
        if zeros := [ir.equal(v, 0) for v in (d, scale) if v is not None and v.op is not Op.CONST]:
            # Only where the slope is not finite, or the second derivative would be lost wherever d is 0.
            terms[j] = where(functools.reduce(operator.or_, zeros) & ~(abs(factor) < math.inf), 0, terms[j])
    return terms


def _unless(flat: Node | None, gradient: Gradient, within: Node | None = None) -> Gradient:
    """Zero where `flat`; except for constants, and for what all trips of the loop around `within` share."""
    if flat is None:
        return gradient
    return {
        j: d if within is not None and (d.op is Op.CONST or (within.free and not d.free)) else where(flat, 0, d)
        for j, d in gradient.items()
    }


def _sum(gradients: Sequence[Gradient]) -> Gradient:
    terms: dict[int, list[Node]] = {}
    for gradient in gradients:
        for j, term in gradient.items():
            terms.setdefault(j, []).append(term)
    return {j: ir.fold("sum", parts, parts[0].dtype) for j, parts in terms.items()}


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
