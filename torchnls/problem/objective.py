"""From the residual to the cost, and to the rows of the linear problem that a step solves.

The functions take tensors of one problem or of many, since they touch only the last axes.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime import thresholds
from ..runtime.internals import pytree
from .broadcast import Batch, rows_of, spread
from .leaves import Leaf
from .losses import Loss
from .weighting import Part, checked_tensors

Values = Mapping[tuple[int, str], Tensor]  # by the number of a term, and a name

CONSTRAINTS = -1  # the number of their term
_FOR_COST_ONLY = ("weights", "information")


class Layout(NamedTuple):
    """What the flat output of one problem holds: the parts of the residual, then the constraints."""

    spec: pytree.TreeSpec
    parts: tuple[Part, ...]
    constraints: int

    @property
    def residuals(self) -> int:
        return sum(part.size for part in self.parts)


class Term(NamedTuple):
    """How one tensor of the residual counts."""

    shape: tuple[int, ...]  # a complex one has its two parts on a last axis
    loss: type[Loss] | None
    pooled: tuple[int, ...]  # the axes whose squares are added up before the loss

    def _pool(self, values: Tensor) -> Tensor:
        return values.sum(self.pooled, keepdim=True) if self.pooled else values

    def rows(self, r: Tensor, d: Tensor, own: Mapping[str, Tensor], radial: bool) -> tuple[Tensor, Tensor]:
        r, d = _whitened(r, own), _whitened(d, own)
        if self.loss is None:
            return r, d
        # The square-root form of a robust loss. Unlike those of IRLS, the rows' squares add up to the cost. Along r
        # their curvature is never negative, as that of Triggs's correction can be; across r it is the true one.
        relative = r / own["scale"]
        z = self._pool(relative * relative)
        zero = z < thresholds.SQUARED_ROUNDING(torch.finfo(z.dtype).eps)
        divisor = torch.where(zero, 1.0, z)
        gain = torch.where(zero, 1.0, self.loss._rho(z) / divisor).sqrt()
        across = self.loss._root_slope(z)
        if not radial:
            return gain * r, across * d
        along = across * across / gain
        if not self.pooled:
            return gain * r, along * d
        return gain * r, across * d + (along - across) / divisor * relative * self._pool(relative * d)

    def squares(self, r: Tensor, own: Mapping[str, Tensor]) -> Tensor:
        """Twice the cost. Roots are avoided where possible: they have no derivative at a zero weight."""
        if "information" in own and self.loss and not self.pooled:
            squares = _whitened(r, own).square()
        else:
            r = torch.where(own["mask"], r, 0.0) if "mask" in own else r
            weights = own.get("weights")
            if "information" in own and weights is not None and weights.shape[-1] > 1:
                r, weights = r * own["root_weights"], None
            squares = r * (_times(r, own["information"]) if "information" in own else r)
            squares = squares if weights is None else squares * weights
        if self.loss is None:
            return squares
        variance = own["scale"].square()
        return variance * self.loss._rho(self._pool(squares) / variance)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return torch.einsum("...i,...ij->...j", vectors, matrices)


def _whitened(r: Tensor, own: Mapping[str, Tensor]) -> Tensor:
    r = torch.where(own["mask"], r, 0.0) if "mask" in own else r
    r = r * own["root_weights"] if "root_weights" in own else r
    return _times(r, own["root"]) if "root" in own else r


def _own(values: Values, term: int) -> dict[str, Tensor]:
    return {name: value for (owner, name), value in values.items() if owner == term}


class Formula(NamedTuple):
    """An objective without its tensors."""

    terms: tuple[Term, ...]
    constraints: int

    def _split(self, r: Tensor) -> list[Tensor]:
        shapes = [*(term.shape for term in self.terms), (self.constraints,)]
        parts = r.split([torch.Size(shape).numel() for shape in shapes], -1)
        return [part.reshape(r.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]

    def rows(self, r: Tensor, d: Tensor, values: Values, radial: bool = True) -> tuple[Tensor, Tensor]:
        """The rows for the output `r`, and their change for a change `d` of it, in which they are linear.

        Without `radial`, a loss only weighs each row by its slope.
        """
        (*parts, c), (*changes, change) = self._split(r), self._split(d)
        rows = [term.rows(parts[k], changes[k], _own(values, k), radial) for k, term in enumerate(self.terms)]
        if self.constraints:
            penalty = values[CONSTRAINTS, "penalty"]
            rows.append((penalty * (c + values[CONSTRAINTS, "shift"]), penalty * change))
        first, second = (
            [part.flatten(like.ndim - 1) for part in side]
            for side, like in zip(zip(*rows, strict=True), (r, d), strict=True)
        )
        return (first[0], second[0]) if len(rows) == 1 else (torch.cat(first, -1), torch.cat(second, -1))

    def cost(self, r: Tensor, values: Values) -> Tensor:
        parts = self._split(r)
        squares = [
            term.squares(parts[k], _own(values, k)).flatten(r.ndim - 1).sum(-1) for k, term in enumerate(self.terms)
        ]
        return 0.5 * sum(squares[1:], squares[0])


class Objective:
    """`tensors` are aligned options, and the augmented Lagrangian's terms, which the driver writes to.

    Those are the penalty κ and the shift s of the rows κ(c + s); and a wall, the ‖κc‖ beyond which a scalar cost has no
    gradient, so that an unbounded one cannot lead away from the constraints.
    """

    def __init__(self, layout: Layout, batch: Batch, scalar: bool, options: Sequence[Leaf]) -> None:
        """`options` are the mask, the weights, the information and the loss; or there are none."""
        self.tensors: dict[tuple[int, str], Tensor] = {}
        self.scalar = scalar
        self.formula = self._weighed(layout, batch, options) if options else _plain(layout.parts, layout.constraints)
        for name in ("penalty", "shift", "wall") if layout.constraints else ():
            self.tensors[CONSTRAINTS, name] = torch.zeros(
                batch.size or 1, layout.constraints, dtype=batch.dtype, device=batch.device
            )

    def _weighed(self, layout: Layout, batch: Batch, options: Sequence[Leaf]) -> Formula:
        terms, spreads = [], [spread(option, layout.spec, "the residual") for option in options]
        for k, (part, *own) in enumerate(zip(layout.parts, *spreads, strict=True)):
            for name, value in checked_tensors(part, batch, *own).items():
                self.tensors[k, name] = value[..., None] if part.is_complex or not part.shape else value
            terms.append(_term(part, own[-1].value))
        return Formula(tuple(terms), layout.constraints)

    @property
    def masked(self) -> bool:
        return any(name == "mask" for _, name in self.tensors)

    def for_residuals(self) -> dict[tuple[int, str], Tensor]:
        return {key: value for key, value in self.tensors.items() if key[1] not in _FOR_COST_ONLY}

    def in_kernel_order(self) -> dict[tuple[int, str], Tensor]:
        return self.tensors and self.for_residuals() | self.tensors

    def for_cost(self, rows: Tensor) -> dict[tuple[int, str], Tensor]:
        return {key: rows_of(value, rows) for key, value in self.tensors.items() if key[0] != CONSTRAINTS}

    def linearised(self, r: Tensor, jacobian: Tensor, rows: Tensor, radial: bool = True) -> tuple[Tensor, Tensor]:
        """The weighted residuals and their Jacobian for the problems `rows`, from the output and its Jacobian."""
        if not self.tensors:
            return r, jacobian
        values = {
            key: value if len(value) == 1 and key[0] != CONSTRAINTS else value[rows]
            for key, value in self.for_residuals().items()
        }
        r, columns = self.formula.rows(r, jacobian.permute(2, 0, 1), values, radial)
        return r, columns.permute(1, 2, 0)

    def cost(self, r: Tensor, rows: Tensor) -> Tensor:
        return self.cost_with(r, self.for_cost(rows))

    def cost_with(self, r: Tensor, values: Values) -> Tensor:
        if self.scalar:
            return r[..., 0]
        return self.formula.cost(r, values) if self.tensors else 0.5 * r.square().sum(-1)

    def observations(self, rows: Tensor) -> Tensor:
        """For each problem, how many residuals count."""
        total = torch.zeros_like(rows)
        values = self.for_cost(rows)
        for k, term in enumerate(self.formula.terms):
            own = {name: (value != 0).float() for name, value in _own(values, k).items()}
            counted = torch.ones(term.shape, device=rows.device).expand(len(rows), *term.shape)
            counted = counted * own.get("mask", 1.0) * own.get("weights", 1.0)
            if "root" in own:
                counted = torch.minimum(counted.sum(-1), own["root"].amax(-2).sum(-1))
            total = total + counted.reshape(len(rows), -1).long().sum(1)
        return total


@functools.lru_cache(maxsize=256)
def _plain(parts: tuple[Part, ...], constraints: int) -> Formula:
    return Formula(tuple(_term(part, None) for part in parts), constraints)


def _term(part: Part, loss: Any) -> Term:
    shape = (*part.shape, 2) if part.is_complex else part.shape or (1,)
    axes = part.is_complex + bool(loss and loss.block and part.shape)
    return Term(shape, None if loss is None else type(loss), tuple(range(-axes, 0)))
