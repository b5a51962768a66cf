"""The linearised problem, in the unit-free form that the rules use.

With N the norms of J's columns, a step δ is written z = Nδ/‖r‖. Then

    ‖r + Jδ‖² / ‖r‖² = 1 + 2 cᵀz + zᵀAz,

where c holds the cosines between r and the columns, and A has a unit diagonal. Nothing in this form
has a unit, so no rule can hide an absolute constant, and no product of two large numbers arises.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import torch

from ..runtime import thresholds
from .ops import EngineValue, Operand, Ops, Value, nonzero


class Point(NamedTuple):
    """The residual and its Jacobian at one x, summarised."""

    norm: EngineValue  # ‖r‖
    columns: EngineValue  # N
    cosines: EngineValue  # c


class Step(NamedTuple):
    z: EngineValue
    slope: EngineValue  # −cᵀz, summed from squares so that it suffers no cancellation
    reliable: EngineValue  # False if the factorisation failed or lost all its digits; from QR, if J lacks rank
    truncated: EngineValue = ()  # from QR: whether singular values below `Limits.rounding` hide much of the cost


class ScaledStep(NamedTuple):
    """A step that a rule proposes."""

    z: Value
    slope: Value
    predicted: Value  # the fraction of the cost that the linear model expects to remove
    damping: Value  # the diagonal that gives this step, for whoever has to bend it at a bound


class LinearModel(Protocol):
    def damped(self, damping: EngineValue, towards: EngineValue | None = None) -> Step:
        """Solve (A + diag(damping)) z = −c; with `towards`, for the right side damping · towards."""

    def curvature(self, z: EngineValue) -> EngineValue:
        """zᵀAz"""

    def undamped(self) -> Step:
        """The Gauss–Newton step; where it is not unique, the one with the shortest δ."""


class Spectrum(Protocol):
    """The eigenvalues of A, and the change to the basis of its eigenvectors."""

    values: EngineValue

    def into(self, vector: EngineValue) -> EngineValue: ...

    def out_of(self, vector: EngineValue) -> EngineValue: ...


def smallest_square(finfo: torch.finfo) -> float:
    """A sum of squares below this has lost digits to underflow."""
    return finfo.tiny / finfo.eps


def smallest_eigenvalue(finfo: torch.finfo) -> float:
    """If A has an eigenvalue below this, its rounding errors decide the step in that direction."""
    return 32 * finfo.eps


def rank_cutoff(finfo: torch.finfo, rows: int) -> float:
    """Singular values below this fraction of the largest are rounding errors of zero."""
    return finfo.eps * (4 + rows**0.5 / 2)


def hides_signal(fraction: EngineValue, directions: EngineValue, freedom: EngineValue) -> EngineValue:
    """An F-test: whether so many directions hold a larger `fraction` of the cost than noise would put there."""
    return (freedom >= 3) & (fraction * freedom > 50 * directions * (1 - fraction)) & (directions > 0)


def least_curvature(finfo: torch.finfo, scalar_unknowns: int | None) -> float:
    """Below this an eigenvalue of the Hessian is zero: relative to JᵀJ, or for a scalar cost to its own diagonal."""
    return thresholds.FLAT_CURVATURE(finfo.eps) if scalar_unknowns is None else 16 * scalar_unknowns * finfo.eps


def zero_curvature(ops: Ops, error: Value, least: float) -> EngineValue:
    """Along a valley of equal minima the curvature is about the solve's relative error.

    An error that is not small comes from an answer near zero, and says nothing.
    """
    return ops.maximum(ops.where(error < thresholds.PLAUSIBLE_ERROR(ops.finfo.eps), 10 * error, 0.0), least)


def conditioning_probe(n: int) -> list[float]:
    """A vector that is orthogonal to no likely null vector, for one step of inverse iteration.

    Pivots alone can overstate the smallest eigenvalue a thousandfold.
    """
    golden = (5**0.5 - 1) / 2
    return [(-1) ** j * (0.5 + (j * j + 1) * golden % 1) for j in range(n)]


def point_from_sums(ops: Ops, squares: Value, diagonal: Value, gradient: Value) -> Point:
    """From rᵀr, diag(JᵀJ) and Jᵀr. A column whose squares underflow counts as zero."""
    norm = ops.sqrt(squares)
    vanished = diagonal < smallest_square(ops.finfo)
    columns = ops.where(vanished, 0.0, ops.sqrt(diagonal))
    return Point(norm, columns, ops.where(vanished, 0.0, gradient / (columns * nonzero(ops, norm))))


def step_in_x(ops: Ops, point: Point, z: Operand) -> Value:
    return z * (point.norm / nonzero(ops, point.columns))
