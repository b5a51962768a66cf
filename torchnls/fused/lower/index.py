"""Index arithmetic that stays affine.

Reshapes need division, and concatenations need comparisons. Where the ranges of the loop variables
do not settle one, `Refine` asks the owner of a loop to reshape it until they do. So the compiled
loops carry no index tests. Only an index that comes from data is tested at run time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from .. import ir
from ..ir import I64, Node
from ..operations import Op

_FEW = 16  # as many cases as are worth separate code


class Summand(NamedTuple):
    atom: Node  # in range(size): a loop variable, or a value known only at run time
    size: int
    weight: int


class Affine(NamedTuple):
    """constant + Σ weight · atom"""

    constant: int = 0
    terms: tuple[Summand, ...] = ()

    @staticmethod
    def of(atom: Node, size: int) -> Affine:
        if atom.op is Op.CONST:
            return Affine(atom.attr)
        return Affine(0, (Summand(atom, size, 1),) if size > 1 else ())

    def plus(self, other: Affine | int) -> Affine:
        if isinstance(other, int):
            return Affine(self.constant + other, self.terms)
        merged = {term.atom: term for term in self.terms}
        for term in other.terms:
            weight = term.weight + (merged[term.atom].weight if term.atom in merged else 0)
            merged[term.atom] = term._replace(weight=weight)
        terms = sorted((t for t in merged.values() if t.weight), key=lambda t: t.atom.id)
        return Affine(self.constant + other.constant, tuple(terms))

    def times(self, factor: int) -> Affine:
        terms = tuple(term._replace(weight=term.weight * factor) for term in self.terms) if factor else ()
        return Affine(self.constant * factor, terms)

    def substitute(self, values: Mapping[Node, Affine]) -> Affine:
        total = Affine(self.constant)
        for term in self.terms:
            total = total.plus(values[term.atom].times(term.weight) if term.atom in values else Affine(0, (term,)))
        return total

    @property
    def low(self) -> int:
        return self.constant + sum(min(0, t.weight * (t.size - 1)) for t in self.terms)

    @property
    def high(self) -> int:
        return self.constant + sum(max(0, t.weight * (t.size - 1)) for t in self.terms)

    @property
    def from_data(self) -> bool:
        return any(term.atom.op is not Op.VAR for term in self.terms)

    def node(self) -> Node:
        total = ir.const(0, I64)
        for term in self.terms:
            total = total + term.atom * term.weight
        return total + self.constant

    def clamped(self, low: int, high: int) -> Affine:
        atom = ir.smaller(ir.larger(self.node(), low), high) - low
        return Affine.of(atom, high - low + 1).plus(low)


Index = tuple[Affine, ...]


class Refine(Exception):
    """Replace a loop: "split" it at `at`, "factor" it into blocks of `at`, or "unroll" it."""

    def __init__(self, var: Node, how: Literal["split", "factor", "unroll"], at: int = 0) -> None:
        self.var, self.how, self.at = var, how, at


def require_constant(index: Affine) -> None:
    """Have the loops in `index` unrolled, unless it comes from data."""
    if index.terms and not index.from_data:
        raise Refine(index.terms[0].atom, "unroll")


def is_below(index: Affine, limit: int) -> bool | None:
    """Whether `index < limit`; None if that must be left to run time."""
    if index.high < limit or index.low >= limit:
        return index.high < limit
    if index.from_data:
        return None
    lead = max(index.terms, key=lambda term: abs(term.weight))
    rest = index.plus(Affine(0, (lead._replace(weight=-lead.weight),)))
    # For each extreme of the other terms, the value of the leading variable at which the answer flips.
    flips = sorted(
        -((value - limit) // lead.weight) if lead.weight > 0 else (value - limit) // -lead.weight + 1
        for value in (rest.low, rest.high)
    )
    if min(flips[1], lead.size) - max(flips[0], 0) > _FEW:
        return None
    raise Refine(lead.atom, "split", next((at for at in flips if 0 < at < lead.size), 1))


def branch(index: Affine, limit: int, below: Callable[[Affine], Node], above: Callable[[Affine], Node]) -> Node:
    """`below(index)` where `index < limit`, else `above(index)`. Each sees only indices on its side."""
    verdict = is_below(index, limit)
    if verdict is not None:
        return below(index) if verdict else above(index)
    inside, outside = index.clamped(index.low, limit - 1), index.clamped(limit, index.high)
    return ir.where(index.node() < limit, below(inside), above(outside))


def within(index: Affine, size: int, inside: Callable[[Affine], Node], outside: Callable[[], Node]) -> Node:
    """`inside(index)` where `0 <= index < size`, else `outside()`."""
    return branch(index, 0, lambda _: outside(), lambda i: branch(i, size, inside, lambda _: outside()))


def divide(index: Affine, divisor: int) -> tuple[Affine, Affine]:
    """The floor quotient and the remainder."""
    whole = tuple(t._replace(weight=int(t.weight / divisor)) for t in index.terms if abs(t.weight) >= divisor)
    quotient = Affine(0, whole)
    rest = index.plus(quotient.times(-divisor))
    first, last = rest.low // divisor, rest.high // divisor
    if first == last:
        return quotient.plus(first), rest.plus(-first * divisor)

    if not rest.from_data:
        for term in rest.terms:
            period = divisor // math.gcd(term.weight, divisor)
            if term.size > period:
                tail = term.size % period
                raise (Refine(term.atom, "split", term.size - tail) if tail else Refine(term.atom, "factor", period))
        if last - first <= _FEW:
            is_below(rest, (first + 1) * divisor)
    shifted = rest.plus(-first * divisor).node()
    extra = ir.quotient(shifted, divisor)
    return quotient.plus(first).plus(Affine.of(extra, last - first + 1)), Affine.of(shifted - extra * divisor, divisor)


def offset_of(index: Index, strides: tuple[int, ...], start: int = 0) -> Affine:
    total = Affine(start)
    for position, stride in zip(index, strides, strict=True):
        total = total.plus(position.times(stride))
    return total


def index_of(offset: Affine, shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[Index, Affine]:
    """Undo `offset_of`. The second result is what is left over, which is 0 for an element."""
    index = [Affine()] * len(shape)
    for axis in sorted((a for a in range(len(shape)) if shape[a] > 1), key=lambda a: -strides[a]):
        index[axis], offset = divide(offset, strides[axis])
    return tuple(index), offset
