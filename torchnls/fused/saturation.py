"""Find where an intermediate may be infinite, or nearly so, and a later operation brings it back to finite.

There the chain rule meets 0 · inf, as in 1/(1 + eᵘ) for a large u. Guards take time, so a static analysis places
them. It supposes that the caller's data are finite, and within a loop that what all trips share is too.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum

from . import ir
from .ir import Node
from .operations import Op

LOGARITHMS = {Op.LOG: 1.0, Op.LOG1P: 1.0, Op.LOG2: 1 / math.log(2), Op.LOG10: 1 / math.log(10)}  # each one's of e
_EXPONENTIALS = (Op.EXP, Op.EXP2, Op.EXPM1)
_LEVELLING = (Op.TANH, Op.SIGMOID, Op.ERF, Op.ERFC, Op.ATAN)
_BOUNDED = (*_LEVELLING, Op.SIN, Op.COS, Op.ATAN2, Op.LOAD)
_ARITHMETIC = (Op.ADD, Op.SUB, Op.MUL, Op.FMA, Op.DIV, Op.NEG, Op.ABS, Op.SQRT)


class _Risk(IntEnum):
    NONE = 0
    SHARED = 1  # for all observations at once, as when a width is zero
    SINGLE = 2  # for some observations


class Saturation:
    """Of `nodes`, which have their operands first."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._quadratic: set[Node] = (
            set()
        )  # in a loop, squares with factors that all trips share: a Gaussian's exponent
        self._infinite: dict[Node, _Risk] = {}
        self._huge: dict[Node, _Risk] = {}  # by exponential growth, so that a derivative overflows before the value
        self._factors: dict[Node, frozenset[Node]] = {}  # those of a product that may be tiny
        for node in nodes:
            self._classify(node)
        # Those that bring a huge operand back, and the huge nodes that lead to them.
        self.shrinking = {node for node in nodes if node.dtype in ir.FLOATS and self._shrinks(node)}
        self.growing: set[Node] = set()
        for node in reversed(nodes):
            if node in self.shrinking or (node in self.growing and node.op in _ARITHMETIC):
                self.growing.update(filter(self._huge.get, node.args))

    def _classify(self, node: Node) -> None:
        if node.dtype not in ir.FLOATS:
            return
        op, args = node.op, node.args
        if node.free and (_is_square(node) or self._has_only_squares(node)):
            self._quadratic.add(node)
        if op in (Op.EXP, Op.EXP2, Op.POW, Op.ERFC, Op.SIGMOID) or (op is Op.DIV and self._huge.get(args[1])):
            self._factors[node] = frozenset([node])
        elif op is Op.NEG or _is_product(node) or (op is Op.WHERE and args[1].equals(0)):
            self._factors[node] = frozenset().union(*(self._factors.get(arg, ()) for arg in args))
        if op is Op.LOAD and node.attr.unbounded:
            self._infinite[node] = _risk_from(node)
        if op in _BOUNDED or (op is Op.EXP and args[0] in self._quadratic):
            return
        passed = args[:1] if op is Op.DIV else args
        infinite = max((self._infinite.get(arg, _Risk.NONE) for arg in passed), default=_Risk.NONE)
        huge = max(self._huge.get(arg, _Risk.NONE) for arg in passed) if op in _ARITHMETIC else _Risk.NONE
        if op in (*_EXPONENTIALS, Op.SINH, Op.COSH, Op.POW) or _is_high_power(node):
            huge = _risk_from(node)
        elif op in (*LOGARITHMS, Op.ATANH, Op.DIV) and args[-1].op is not Op.CONST:
            infinite = max(infinite, _risk_from(args[-1]))
        self._infinite[node], self._huge[node] = max(infinite, huge), huge

    def _has_only_squares(self, node: Node) -> bool:
        moving = [arg for arg in node.args if arg.free]
        if node.op in (Op.ADD, Op.SUB):  # a constant term would make it a Fermi function's
            return self._quadratic.issuperset(node.args)
        scales = node.op in (Op.MUL, Op.NEG, Op.REDUCE) or (node.op is Op.DIV and not node.args[1].free)
        return scales and self._quadratic.issuperset(moving)

    @staticmethod
    def _counts(risks: dict[Node, _Risk], operand: Node, node: Node) -> bool:
        return risks.get(operand, _Risk.NONE) >= (_Risk.SINGLE if node.free else _Risk.SHARED)

    def _shrinks(self, node: Node) -> bool:
        if node.op is Op.DIV:  # one in a loop is slow anyway
            return bool(self._huge.get(node.args[1])) and bool(node.args[1].free or not node.free)
        if node.op in (*LOGARITHMS, Op.SQRT, Op.POW):
            return self._counts(self._huge, node.args[0], node)
        if node.op not in (Op.MUL, Op.FMA) or _is_square(node) or node.args[0].free != node.args[1].free:
            return False
        for large, small in (node.args[:2], node.args[1::-1]):
            own, others = (self._factors.get(arg, frozenset()) for arg in (large, small))
            if self._counts(self._huge, large, node) and any(own or f.op is not Op.EXP for f in others - own):
                return True
        return False

    def flat(self, node: Node, position: int, slope: Node) -> Node | None:
        """Where `node` has levelled off in that operand, which may be infinite there. None if that needs no guard.

        A `slope` of zero is not enough in general: that of a/b by b is zero at a = 0, and its derivative is not.
        """
        op, operand = node.op, node.args[position]
        if op is Op.POW:
            return ir.equal(node, 0) if position else ir.equal(node, 0) & ~ir.equal(operand, 0)
        at_risk = self._counts(self._infinite, operand, node)
        if (op is Op.DIV and position and (at_risk or node in self.shrinking)) or (op is Op.ATAN2 and at_risk):
            return ir.equal(abs(operand), math.inf)
        # A logistic curve is often given the logarithm of a dose, which may be −inf.
        if op in (*_EXPONENTIALS, *_LEVELLING) and (at_risk or op is Op.SIGMOID or node in self.growing):
            return ir.equal(slope, 0)
        return None


def _is_product(node: Node) -> bool:
    return node.op is Op.MUL or (node.op is Op.FMA and node.args[2].equals(0))


def _is_square(node: Node) -> bool:
    return node.op is Op.MUL and node.args[0] is node.args[1]


def _is_high_power(node: Node) -> bool:
    """The fourth or above, as the lowering multiplies it out."""
    return _is_square(node) and node.args[0].op is Op.MUL and any(map(_is_square, (node.args[0], *node.args[0].args)))


def _risk_from(cause: Node) -> _Risk:
    return _Risk.SINGLE if cause.free else _Risk.SHARED
