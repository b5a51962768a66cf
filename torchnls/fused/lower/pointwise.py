"""Element-wise operations."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import torch

from ...runtime.errors import Unsupported
from .. import ir
from ..autodiff import sign
from ..ir import BOOL, F64, FLOATS, Node, apply, where
from ..operations import MATH, Op
from .array import Array, convert, ir_type
from .index import Index
from .registry import RULES, Args, Element, lowers


def _pointwise(names: str, operands: str, fn: Callable[..., Node]) -> None:
    """Register `fn` of the named arguments, each in the result's dtype; an absent one is None."""

    def rule(a: Args) -> Element:
        values = [a.values.get(name) for name in operands.split()]
        return lambda i: convert(fn(*[None if v is None else a.at(v, i) for v in values]), a.dtype)

    RULES.update(dict.fromkeys(names.split(), rule))


def maximum(a: Node, b: Node) -> Node:
    # At a tie the mean has the same value, and shares the derivative as torch does.
    chosen = ir.combine("max", a, b) if a.dtype != BOOL else a | b
    return where(ir.equal(a, b), 0.5 * a + 0.5 * b, chosen) if a.dtype in FLOATS else chosen


def minimum(a: Node, b: Node) -> Node:
    return a & b if a.dtype == BOOL else -maximum(-a, -b)


def clamp(a: Node, low: Node | None, high: Node | None) -> Node:
    a = a if low is None else ir.combine("max", a, low)
    return a if high is None else ir.combine("min", a, high)


def _hard_clamp(a: Node, low: ir.Operand, high: ir.Operand) -> Node:
    """Unlike `clamp`, it has no derivative at the ends."""
    return where(a <= low, low, where(a >= high, high, a))


def _add(a: Node, b: Node, alpha: Node | None) -> Node:
    return a | b if a.dtype == BOOL else a + (b if alpha is None else b * alpha)


def _softplus(a: Node, beta: Node, threshold: Node) -> Node:
    return where(a * beta > threshold, a, apply(Op.LOG1P, apply(Op.EXP, a * beta)) / beta)


def _log_sigmoid(a: Node) -> Node:
    negative = a < 0
    return where(negative, a, 0) - apply(Op.LOG1P, apply(Op.EXP, where(negative, a, -a)))


def _logaddexp(a: Node, b: Node) -> Node:
    top, bottom = where(a < b, b, a), where(a < b, a, b)
    return where(ir.equal(a, b) & ir.equal(abs(a), math.inf), a, top + apply(Op.LOG1P, apply(Op.EXP, bottom - top)))


def _sinc(a: Node) -> Node:
    angle = a * math.pi
    return where(ir.equal(a, 0), ir.fma(angle, angle * (-1 / 6), 1), apply(Op.SIN, angle) / angle)


def _xlogy(log: Op) -> Callable[[Node, Node], Node]:
    def xlogy(a: Node, b: Node) -> Node:
        product = a * apply(log, b)
        return where(ir.equal(a, 0) & ~ir.is_nan(b) & ir.is_nan(product), 0, product)

    return xlogy


def _logit(a: Node, eps: Node | None) -> Node:
    a = a if eps is None else clamp(a, eps, 1 - eps)
    return apply(Op.LOG, a / (1 - a))


def _nan_to_num(a: Node, nan: Node | None, high: Node | None, low: Node | None) -> Node:
    if a.dtype not in FLOATS:
        return a
    largest = torch.finfo(torch.float64 if a.dtype == F64 else torch.float32).max
    a = where(ir.equal(a, math.inf), largest if high is None else high, a)
    a = where(ir.equal(a, -math.inf), -largest if low is None else low, a)
    return where(ir.is_nan(a), 0 if nan is None else nan, a)


def _in_floats(fn: Callable[..., Node]) -> Callable[..., Node]:
    """Integers go through float64, where a zero divisor is no hardware fault."""
    return lambda *args: fn(*[a if a.dtype in FLOATS else ir.cast(a, F64) for a in args])


def _remainder(a: Node, b: Node) -> Node:
    rest = apply(Op.FMOD, a, b)
    return where(~ir.equal(rest, 0) & ((rest < 0) ^ (b < 0)), rest + b, rest)


def _floor_divide(a: Node, b: Node) -> Node:
    exact = apply(Op.ROUND, (a - _remainder(a, b)) / b)
    return where(ir.equal(b, 0), apply(Op.FLOOR, a / b), exact)


def power(base: Node, exponent: float) -> Node:
    """A small whole or half power, by multiplication."""
    if abs(exponent) == 1.5:
        base = where(ir.equal(base, -math.inf), math.inf, base)
        # The product's derivative would be 0 · inf at zero.
        return where(ir.equal(base, 0), 0, base * ir.sqrt(base)) if exponent > 0 else 1 / abs(base) / ir.sqrt(base + 0)
    if exponent < -2:  # in two steps, since the power can overflow where its reciprocal is fine
        return power(base, -2) / power(base, -exponent - 2)
    if exponent < 0:
        return 1 / power(base, -exponent)
    if exponent == 0.5:
        return ir.sqrt(base)
    if exponent <= 1:
        return base if exponent else ir.const(1, base.dtype)
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


for _op in MATH - {Op.POW, Op.HYPOT, Op.ATAN2} | {Op.SQRT}:
    _pointwise(str(_op), "self", lambda a, op=_op: apply(op, a))
for _op in (Op.HYPOT, Op.ATAN2, Op.COPYSIGN, Op.FMOD):
    _pointwise(str(_op), "self other", _in_floats(lambda a, b, op=_op: apply(op, a, b)))
for _op in (Op.FLOOR, Op.CEIL, Op.TRUNC):
    _pointwise(str(_op), "self", _in_floats(lambda a, op=_op: apply(op, a)))

_pointwise("clone _to_copy alias_copy lift_fresh_copy", "self", lambda a: a)
_pointwise("copy", "src", lambda a: a)
_pointwise("fill", "value", lambda a: a)
_pointwise("add", "self other alpha", _add)
_pointwise("sub", "self other alpha", lambda a, b, alpha: a - b * alpha)
_pointwise("rsub", "self other alpha", lambda a, b, alpha: b - a * alpha)
_pointwise("mul", "self other", lambda a, b: a & b if a.dtype == BOOL else a * b)
_pointwise("addcmul", "self tensor1 tensor2 value", lambda a, b, c, value: a + value * b * c)
_pointwise("addcdiv", "self tensor1 tensor2 value", lambda a, b, c, value: a + value * b / c)
_pointwise(
    "lerp",
    "self end weight",
    lambda a, b, w: where(abs(w) < 0.5, ir.fma(w, b - a, a), ir.fma(w - 1, b - a, b)),
)
_pointwise("neg", "self", operator.neg)
_pointwise("abs", "self", abs)
_pointwise("sign sgn", "self", sign)
_pointwise("reciprocal", "self", lambda a: 1 / a)
_pointwise("rsqrt", "self", lambda a: 1 / ir.sqrt(a))
_pointwise("frac", "self", lambda a: a - apply(Op.TRUNC, a))
_pointwise("remainder", "self other", _in_floats(_remainder))
_pointwise("floor_divide", "self other", _in_floats(_floor_divide))
_pointwise("deg2rad", "self", lambda a: a * (math.pi / 180))
_pointwise("rad2deg", "self", lambda a: a * (180 / math.pi))
_pointwise("sinc", "self", _sinc)
_pointwise("xlogy", "self other", _xlogy(Op.LOG))
_pointwise("special_xlog1py", "self other", _xlogy(Op.LOG1P))
_pointwise("logaddexp", "self other", _logaddexp)
_pointwise("logit", "self eps", _logit)
_pointwise("maximum", "self other", maximum)
_pointwise("minimum", "self other", minimum)
_pointwise("fmax", "self other", lambda a, b: where((a >= b) | ir.is_nan(b), a, b))
_pointwise("fmin", "self other", lambda a, b: where((a <= b) | ir.is_nan(b), a, b))
_pointwise("clamp clamp_min clamp_max", "self min max", clamp)
_pointwise("nan_to_num", "self nan posinf neginf", _nan_to_num)
_pointwise("heaviside", "self values", lambda a, at_zero: where(ir.equal(a, 0), at_zero, ir.cast(a > 0, a.dtype)))
_pointwise("relu", "self", lambda a: where(a <= 0, 0, a))
_pointwise("threshold", "self threshold value", lambda a, threshold, value: where(a <= threshold, value, a))
_pointwise("leaky_relu", "self negative_slope", lambda a, slope: where(a > 0, a, a * slope))
_pointwise("_prelu_kernel", "self weight", lambda a, slope: where(a > 0, a, a * slope))
_pointwise("hardtanh", "self min_val max_val", _hard_clamp)
_pointwise("hardsigmoid", "self", lambda a: _hard_clamp(a + 3, 0, 6) / 6)
_pointwise("hardswish", "self", lambda a: a * _hard_clamp(a + 3, 0, 6) / 6)
_pointwise("softshrink", "self lambd", lambda a, width: a - clamp(a, -width, width))
_pointwise("softplus", "self beta threshold", _softplus)
_pointwise("log_sigmoid_forward", "self", _log_sigmoid)
_pointwise("silu", "self", lambda a: a * apply(Op.SIGMOID, a))
_pointwise("mish", "self", lambda a: a * apply(Op.TANH, -_log_sigmoid(-a)))
_pointwise("celu", "self alpha", lambda a, alpha: where(a > 0, a, alpha * apply(Op.EXPM1, a / alpha)))
_pointwise(
    "elu",
    "self alpha scale input_scale",
    lambda a, alpha, scale, rate: where(a > 0, a * scale, apply(Op.EXPM1, a * rate) * (alpha * scale)),
)
_pointwise("bitwise_and logical_and", "self other", operator.and_)
_pointwise("bitwise_or logical_or", "self other", operator.or_)
_pointwise("bitwise_xor logical_xor", "self other", operator.xor)
_pointwise("bitwise_not logical_not", "self", operator.invert)


@lowers("zero")
def _zero(a: Args) -> Element:
    return lambda i: a.at(0)


@lowers("div")
def _divide(a: Args) -> Element:
    fn = {
        None: operator.truediv,
        "trunc": _in_floats(lambda u, v: apply(Op.TRUNC, u / v)),
        "floor": _in_floats(_floor_divide),
    }[a.rounding_mode]
    return lambda i: fn(a.at(a.self, i), a.at(a.other, i))


@lowers("round")
def _round(a: Args) -> Element:
    scale = 10.0 ** (a.decimals or 0)
    return lambda i: _in_floats(lambda v: apply(Op.ROUND, v * scale) / scale)(a.at(a.self, i))


@lowers("pow")
def _power(a: Args) -> Element:
    if not isinstance(a.exponent, Array):
        return lambda i: convert(power(a.at(a.self, i), a.exponent), a.dtype)
    if not a.dtype.is_floating_point:
        raise Unsupported("the residual raises integers to integer powers")
    return lambda i: apply(Op.POW, a.at(a.self, i), a.at(a.exponent, i))


@lowers("gelu")
def _gelu(a: Args) -> Element:
    def element(i: Index) -> Node:
        v = a.at(a.self, i)
        if a.approximate == "tanh":
            return 0.5 * v * (1 + apply(Op.TANH, math.sqrt(2 / math.pi) * (v + 0.044715 * (v * v * v))))
        return 0.5 * v * (1 + apply(Op.ERF, v * math.sqrt(0.5)))

    return element


@lowers("where")
def _where(a: Args) -> Element:
    return lambda i: where(ir.cast(a.condition[i], BOOL), a.at(a.self, i), a.at(a.other, i))


@lowers("masked_fill")
def _masked_fill(a: Args) -> Element:
    return lambda i: where(ir.cast(a.mask[i], BOOL), a.at(a.value, i), a.at(a.self, i))


def _promoted(*operands: Array) -> str:
    def example(array: Array) -> Any:
        if array.weak:
            return 0.0 if array.dtype.is_floating_point else 0
        return torch.empty([0] * min(array.ndim, 1), dtype=array.dtype, device="cpu")

    dtype = ir_type(torch.result_type(*map(example, operands)))
    return ir.I32 if dtype == BOOL else dtype


def _comparison(name: str, compare: Callable[[Node, Node], Node]) -> None:
    def rule(a: Args) -> Element:
        dtype = _promoted(a.self, a.other)
        return lambda i: compare(ir.cast(a.self[i], dtype), ir.cast(a.other[i], dtype))

    RULES[name] = rule


for _name in ("lt", "le", "gt", "ge"):
    _comparison(_name, getattr(operator, _name))
_comparison("eq", ir.equal)
_comparison("ne", lambda a, b: ~ir.equal(a, b))


def _predicate(name: str, holds: Callable[[Node], Node]) -> None:
    RULES[name] = lambda a: lambda i: _in_floats(holds)(a.self[i])


_predicate("isnan", ir.is_nan)
_predicate("isinf", lambda a: ir.equal(abs(a), math.inf))
_predicate("isposinf", lambda a: ir.equal(a, math.inf))
_predicate("isneginf", lambda a: ir.equal(a, -math.inf))
_predicate("signbit", lambda a: apply(Op.COPYSIGN, 1, a) < 0)
