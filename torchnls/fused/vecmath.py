"""Elementary functions without branches, so that they vectorise. Each is within 4 ulp of torch's.

`coefficients` holds the polynomials; `tools/fit_polynomials.py` defines and fits them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from . import ir
from .coefficients import CONSTANTS, POLYNOMIALS
from .ir import F32, F64, I32, I64, Node, apply, equal, fma, where
from .operations import Op

_INF = math.inf


class _Format(NamedTuple):
    integer: str
    fraction_bits: int
    bias: int
    exp_limit: float  # beyond ±this, exp is 0 or inf
    trig_limit: float  # up to this, three parts of π/2 reduce an angle exactly enough


_FORMATS = {F32: _Format(I32, 23, 127, 105.0, 1e5), F64: _Format(I64, 52, 1023, 746.0, 1e9)}


class _Pair(NamedTuple):
    """`high + low`, with twice the precision of either."""

    high: Node
    low: Node


def _parts(name: str, like: Node, count: int = 2) -> list[Node]:
    """A constant as a sum of floats."""
    rest, parts = Fraction(CONSTANTS[name]), []
    for _ in range(count):
        parts.append(ir.const(float(rest), like.dtype))
        rest -= Fraction(parts[-1].attr)
    return parts


def _polynomial(name: str, x: Node) -> Node:
    """The even and the odd terms apart, which halves the chain of operations that wait for each other."""
    coefficients = POLYNOMIALS[name, x.dtype]
    if len(coefficients) < 5:
        return _horner(coefficients, x)
    return fma(_horner(coefficients[1::2], x * x), x, _horner(coefficients[::2], x * x))


def _horner(coefficients: tuple[float, ...], x: Node) -> Node:
    value = ir.const(coefficients[-1], x.dtype)
    for coefficient in coefficients[-2::-1]:
        value = fma(value, x, coefficient)
    return value


def _bits(x: Node) -> Node:
    return ir.make(Op.BITCAST, _FORMATS[x.dtype].integer, x)


def _from_bits(bits: Node) -> Node:
    return ir.make(Op.BITCAST, F32 if bits.dtype == I32 else F64, bits)


def _libm_where(rare: Node, name: str, x: Node, usual: Node) -> Node:
    return ir.make(Op.LIBM, x.dtype, rare, x, usual, attr=name)


def _clamp(x: Node, limit: float) -> Node:
    return ir.smaller(limit, ir.larger(-limit, x))  # in this order, NaN passes


def _product(a: Node, b: Node) -> _Pair:
    high = a * b
    return _Pair(high, fma(a, b, -high))


def _sum(large: Node, small: Node) -> _Pair:
    """Exact if `large` is zero or has at least the exponent of `small`."""
    high = large + small
    return _Pair(high, small - (high - large))


def _magic(x: Node) -> float:
    """Adding this rounds to an integer, which is then in the sum's lowest bits."""
    return 1.5 * 2.0 ** _FORMATS[x.dtype].fraction_bits


def _two_to_the(shifted: Node) -> Node:
    """2ⁿ from `n + magic + bias`."""
    return _from_bits(_bits(shifted) << _FORMATS[shifted.dtype].fraction_bits)


def _shifter(x: Node) -> float:
    return _magic(x) + 2 * _FORMATS[x.dtype].bias


def _halves(n: Node) -> tuple[Node, Node]:
    """Two factors of 2ⁿ, which may be out of range where its product with a value is not."""
    form = _FORMATS[n.dtype]
    shifted = n.args[0] if n.op is Op.SUB and n.args[1].equals(_shifter(n)) else n + _shifter(n)
    half = fma(n, 0.5, _magic(n) + form.bias)
    return _two_to_the(half), _from_bits((_bits(shifted) - _bits(half)) << form.fraction_bits)


def _scaled(value: Node, n: Node) -> Node:
    first, second = _halves(n)
    return value * first * second


def _exp_reduced(x: Node, low: Node | None = None) -> tuple[Node, Node]:
    """n and r with `x + low = n ln 2 + r`."""
    x = _clamp(x, _FORMATS[x.dtype].exp_limit)
    n = fma(x, 1 / math.log(2), _shifter(x)) - _shifter(x)
    ln2, ln2_low = _parts("ln2", x)
    tail = fma(n, -ln2, x)
    return n, fma(n, -ln2_low, tail) if low is None else tail + fma(n, -ln2_low, low)


def _expm1_reduced(r: Node) -> Node:
    return fma(_polynomial("exp", r), r * r, r)


def _exp_of_reduced(n: Node, r: Node) -> Node:
    first, second = _halves(n)
    return fma(_expm1_reduced(r), first, first) * second


def exp(x: Node, low: Node | None = None) -> Node:
    return _exp_of_reduced(*_exp_reduced(x, low))


def exp2(x: Node) -> Node:
    x = _clamp(x, 1.5 * _FORMATS[x.dtype].exp_limit)
    n = apply(Op.ROUND, x)
    return _exp_of_reduced(n, (x - n) * math.log(2))


def expm1(x: Node) -> Node:
    n, r = _exp_reduced(ir.larger(-40, x))
    # 2ⁿ(eʳ − 1) + (2ⁿ − 1), halved so that 2ⁿ cannot overflow before the result does.
    bias = _FORMATS[x.dtype].bias
    half = _two_to_the(ir.smaller(bias + 1, n) + (_magic(x) + bias - 1))
    value = where(equal(n, 0), _expm1_reduced(r), 2 * fma(half, _expm1_reduced(r), half - 0.5))
    return where(n > bias + 1, _INF, where(equal(x, 0), x, value))


def _log_reduced(x: Node) -> tuple[Node, Node]:
    """k and f with `x = 2ᵏ(1 + f)` and 1 + f in [√½, √2), for a positive, finite x."""
    form = _FORMATS[x.dtype]
    subnormal = x < 2.0 ** (1 - form.bias)
    x = where(subnormal, x * 2.0**form.fraction_bits, x)
    one, root_half = (_bits(ir.const(value, x.dtype)) for value in (1.0, math.sqrt(0.5)))
    moved = _bits(x) + (one - root_half)
    mantissa = _from_bits((moved & ((1 << form.fraction_bits) - 1)) + root_half)
    magic = ir.const(_magic(x), x.dtype)
    exponent = _from_bits(((moved >> form.fraction_bits) & (2 * form.bias + 1)) | _bits(magic)) - magic
    return exponent - where(subnormal, form.bias + form.fraction_bits, ir.const(form.bias, x.dtype)), mantissa - 1


def _log1p_reduced(f: Node) -> Node:
    """2 atanh(s) with s = f/(2 + f), arranged so that the leading term is exact."""
    s = f / (2 + f)
    z, half_square = s * s, 0.5 * f * f
    return f - fma(-s, fma(z, _polynomial("log", z), half_square), half_square)


def _log_edges(x: Node, value: Node) -> Node:
    return where((x > 0) & (x < _INF), value, where(equal(x, 0), -_INF, where(x < 0, math.nan, x)))


def _logarithm(log_of_two: str | None, factor: float) -> Callable[[Node], Node]:
    def logarithm(x: Node) -> Node:
        k, f = _log_reduced(x)
        if log_of_two is None:
            return _log_edges(x, fma(_log1p_reduced(f), factor, k))
        high, low = _parts(log_of_two, x)
        return _log_edges(x, fma(k, high, fma(_log1p_reduced(f), factor, k * low)))

    return logarithm


log = _logarithm("ln2", 1.0)


def log1p(x: Node) -> Node:
    u = 1 + x
    lost = where((u > 0) & (u < 2.0**20), (x - (u - 1)) / u, 0)
    return where(equal(u, 1), x, log(u) + lost)


def _log_pair(x: Node) -> _Pair:
    """log x to about ten more bits, which `pow` needs because it multiplies the error by up to 745."""
    k, f = _log_reduced(x)
    divisor = _sum(ir.const(2, x.dtype), f)
    s = f / divisor.high
    s_low = (fma(-s, divisor.high, f) - s * divisor.low) / divisor.high
    z = _product(s, s)
    cube = _product(z.high, s)
    third, third_low = _parts("two thirds", x)
    term = _product(cube.high, third)
    rest = fma(cube.high, fma(z.high, _polynomial("log tail", z.high), third_low), term.low)
    rest = fma(third, fma(z.low, s, cube.low), rest)
    series = _sum(2 * s, term.high)
    ln2, ln2_low = _parts("ln2", x)
    whole = _product(k, ln2)
    total = _sum(whole.high, series.high)
    low = fma(2 * s_low, 1 + z.high, rest) + series.low + fma(k, ln2_low, whole.low) + total.low
    return _sum(total.high, low)


def power(x: Node, y: Node) -> Node:
    size = abs(x)
    logarithm = _log_pair(size)
    exponent = _product(y, _log_edges(size, logarithm.high))
    in_range = abs(exponent.high) < _FORMATS[x.dtype].exp_limit
    value = exp(exponent.high, where(in_range, fma(y, logarithm.low, exponent.low), 0))
    whole = equal(apply(Op.FLOOR, y), y)
    odd = whole & ~equal(apply(Op.FLOOR, 0.5 * y), 0.5 * y)
    value = where(odd, apply(Op.COPYSIGN, value, x), value)
    value = where((x < 0) & (x > -_INF) & ~whole, math.nan, value)
    return where(equal(y, 0) | equal(x, 1) | (equal(x, -1) & equal(abs(y), _INF)), 1, value)


def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    shifted = fma(x, 2 / math.pi, _magic(x))
    quarter_turns, quadrant = shifted - _magic(x), _bits(shifted)
    r = x
    for part in _parts("half pi", x, 3):
        r = fma(quarter_turns, -part, r)
    z = r * r
    sine = fma(_polynomial("sin", z) * z, r, r)
    cosine = fma(fma(_polynomial("cos", z), z, -0.5), z, 1)
    swap = ~equal(quadrant & 1, 0)
    to_sign = 30 if x.dtype == F32 else 62

    def signed(value: Node, turns: Node) -> Node:
        return _from_bits(_bits(value) ^ ((turns & 2) << to_sign))

    return signed(where(swap, cosine, sine), quadrant), signed(where(swap, sine, cosine), quadrant + 1)


def _trigonometric(name: str, usual: Callable[[Node, Node], Node]) -> Callable[[Node], Node]:
    def function(x: Node) -> Node:
        value = usual(*_sine_and_cosine(x))
        value = value if name == "cos" else where(equal(x, 0), x, value)
        return _libm_where(abs(x) > _FORMATS[x.dtype].trig_limit, name, x, value)

    return function


def _angle(ratio: Node, steep: Node) -> Node:
    """atan(ratio) for a ratio in [0, 1], or its complement where `steep`."""
    z = ratio * ratio
    angle = fma(_polynomial("atan", z) * z, ratio, ratio)
    half_pi, half_pi_low = _parts("half pi", ratio)
    return where(steep, half_pi - (angle - half_pi_low), angle)


def atan(x: Node) -> Node:
    steep = abs(x) > 1
    return apply(Op.COPYSIGN, _angle(where(steep, 1 / abs(x), abs(x)), steep), x)


def atan2(y: Node, x: Node) -> Node:
    steep = abs(y) > abs(x)
    top, bottom = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    ratio = where(equal(top, bottom), ir.cast(top > 0, x.dtype), top / bottom)
    angle = _angle(ratio, steep)
    half_pi, half_pi_low = _parts("half pi", x)
    angle = where(_bits(x) < 0, 2 * half_pi - (angle - 2 * half_pi_low), angle)
    return apply(Op.COPYSIGN, angle, y)


def _other_leg(x: Node) -> Node:
    return ir.sqrt(fma(-x, x, 1))


def _half_exp(x: Node) -> Node:
    """eˣ/2, which is finite for a little longer than eˣ."""
    n, r = _exp_reduced(x)
    return _exp_of_reduced(n - 1, r)


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return apply(Op.COPYSIGN, where(abs(x) > 20, _half_exp(abs(x)), 0.5 * (grown + grown / (grown + 1))), x)


def cosh(x: Node) -> Node:
    half = _half_exp(abs(x))
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    grown = expm1(2 * ir.smaller(20, abs(x)))
    return apply(Op.COPYSIGN, grown / (grown + 2), x)


def _log_of_twice_or(x: Node, below: Node) -> Node:
    """log 2x for a huge x, whose square would overflow, and log1p(below) for others."""
    huge = x > 1e9
    return log1p(where(huge, x, below)) + where(huge, math.log(2), ir.const(0, x.dtype))


def asinh(x: Node) -> Node:
    size = abs(x)
    huge = size > 1e9
    grown = size + size * size / (1 + ir.sqrt(fma(size, size, 1)))
    return apply(Op.COPYSIGN, _log_of_twice_or(where(huge, size - 1, size), grown), x)


def acosh(x: Node) -> Node:
    excess = x - 1
    return where(x < 1, math.nan, _log_of_twice_or(excess, excess + ir.sqrt(fma(excess, excess, 2 * excess))))


def atanh(x: Node) -> Node:
    size = abs(x)
    return apply(Op.COPYSIGN, 0.5 * log1p(where(size > 1, math.nan, 2 * size / (1 - size))), x)


def _erf_near_zero(x: Node) -> Node:
    return fma(_polynomial("erf", x * x), x, x)


def _erfc_of_positive(x: Node) -> Node:
    """exp(−x²) · g(x)/(1 + 2x), where g is close to 1 everywhere."""
    x = ir.smaller(28, x)
    square = _product(x, x)
    n, r = _exp_reduced(-square.high, -square.low)
    divisor = fma(x, 2, 1)
    numerator = 1 + _polynomial("erfc", (x - 3) / (x + 3))
    ratio = numerator / divisor
    # The division's remainder is exact, and mends the rounding of the divisor too.
    mended = fma(-2 * x, ratio, numerator - ratio) / divisor
    return _scaled(ratio + fma(_expm1_reduced(r), ratio, mended), n)


def erf(x: Node) -> Node:
    return where(abs(x) < 1, _erf_near_zero(x), apply(Op.COPYSIGN, 1 - _erfc_of_positive(abs(x)), x))


def erfc(x: Node) -> Node:
    tail = _erfc_of_positive(abs(x))
    return where(abs(x) < 0.5, 1 - _erf_near_zero(x), where(x < 0, 2 - tail, tail))


def hypot(x: Node, y: Node) -> Node:
    swap = abs(x) < abs(y)
    large, small = where(swap, abs(y), abs(x)), where(swap, abs(x), abs(y))
    ratio = where(equal(small, 0), 0, small / large)
    return where(equal(large, _INF) | equal(small, _INF), _INF, large * ir.sqrt(fma(ratio, ratio, 1)))


FUNCTIONS: dict[Op, Callable[..., Node]] = {
    **{Op[f.__name__.upper()]: f for f in (exp, exp2, expm1, log1p, atan, atan2, hypot, erf, erfc)},
    **{Op[f.__name__.upper()]: f for f in (sinh, cosh, tanh, asinh, acosh, atanh)},
    Op.LOG: log,
    Op.LOG2: _logarithm(None, 1 / math.log(2)),
    Op.LOG10: _logarithm("log10 of 2", 1 / math.log(10)),
    Op.POW: power,
    Op.SIN: _trigonometric("sin", lambda sine, cosine: sine),
    Op.COS: _trigonometric("cos", lambda sine, cosine: cosine),
    Op.TAN: _trigonometric("tan", lambda sine, cosine: sine / cosine),
    Op.ASIN: lambda x: atan2(x, _other_leg(x)),
    Op.ACOS: lambda x: atan2(_other_leg(x), x),
    Op.SIGMOID: lambda x: 1 / (1 + exp(-x)),
}
