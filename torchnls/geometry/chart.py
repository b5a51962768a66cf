"""Coordinates around a point of all the unknowns, each leaf of `x0` on its own manifold or on none."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..derivatives.checked import Derivative, Hints
from ..runtime.errors import CallError, first_line
from ..runtime.internals import pytree
from ..runtime.memory import check_memory
from .manifolds import BuiltIn, Manifold


class Piece(NamedTuple):
    """One leaf, for one problem. A built-in manifold's scalar has the shape (1,)."""

    manifold: Any  # None, a BuiltIn class or a Manifold
    shape: tuple[int, ...]
    tangent_shape: tuple[int, ...]

    @property
    def custom(self) -> bool:
        return isinstance(self.manifold, Manifold)


@dataclass(frozen=True)
class Chart:
    """Points and steps are flat vectors of one problem. Without a user's manifold, batches work too."""

    pieces: tuple[Piece, ...]

    @functools.cached_property
    def flat(self) -> bool:
        return all(piece.manifold is None for piece in self.pieces)

    @functools.cached_property
    def custom(self) -> bool:
        return any(piece.custom for piece in self.pieces)

    @functools.cached_property
    def n(self) -> int:
        """The length of a step."""
        return sum(math.prod(piece.tangent_shape) for piece in self.pieces)

    def _points(self, x: Tensor) -> list[Tensor]:
        return _split(x, [piece.shape for piece in self.pieces])

    def _tangents(self, step: Tensor) -> list[Tensor]:
        return _split(step, [piece.tangent_shape for piece in self.pieces])

    def retract(self, x: Tensor, step: Tensor, landing: Tensor | None = None) -> Tensor:
        """x ⊕ step. Leaves without a manifold take their value from `landing`, if it is given."""
        if self.flat:
            return x + step if landing is None else landing
        points, steps = self._points(x), self._tangents(step)
        landings = None if landing is None else self._tangents(landing)
        moved = [
            piece.manifold.retract(points[k], steps[k])
            if piece.manifold
            else (points[k] + steps[k] if landings is None else landings[k])
            for k, piece in enumerate(self.pieces)
        ]
        return _join(moved, x)

    def coordinates(self, x: Tensor) -> Tensor:
        """For each entry of a step: the unknown's value, or on a manifold the size that goes with it.

        On a user's manifold it is zero for now: see `places`.
        """
        if self.flat:
            return x
        values = []
        for piece, point in zip(self.pieces, self._points(x), strict=True):
            if piece.custom:
                values.append((0 * x[..., :1]).expand(*x.shape[:-1], math.prod(piece.tangent_shape)))
            else:
                values.append(piece.manifold._sizes(point) if piece.manifold else point)
        return _join(values, x)

    def _for_entries(self, flags: list[bool]) -> list[bool]:
        return [
            flag for flag, piece in zip(flags, self.pieces, strict=True) for _ in range(math.prod(piece.tangent_shape))
        ]

    def custom_entries(self) -> list[bool]:
        return self._for_entries([piece.custom for piece in self.pieces])

    def flat_entries(self) -> list[bool]:
        return self._for_entries([piece.manifold is None for piece in self.pieces])

    @functools.cached_property
    def _retractions(self) -> tuple[Derivative, Derivative]:
        """By the step: the value, and with it the Jacobian."""
        shape = (sum(math.prod(piece.shape) for piece in self.pieces),)

        def retract(step: Tensor, x: Tensor, *landing: Tensor) -> Tensor:
            return self.retract(x, step, *landing)

        return Derivative(retract, 0, shape, self.n), Derivative(retract, 1, shape, self.n, Hints("reverse"))

    def moved(self, x: Tensor, step: Tensor, *landing: Tensor) -> Tensor:
        """`retract`, for a batch."""
        if not (self.custom and len(x)):
            return x if self.custom else self.retract(x, step, *landing)
        return self._retractions[0](step, x, *landing)[0]

    def basis(self, x: Tensor) -> Tensor:
        """∂(x ⊕ δ)/∂δ at δ = 0, for a batch."""
        if not len(x):
            return x.new_zeros(*x.shape, self.n)
        what = f"The dense derivatives of a manifold of {self.n:,} dimensions"
        check_memory(what, 4 * x.numel() * self.n, x, "Use a built-in manifold, or leaves without one.")
        return self._retractions[1](x.new_zeros(len(x), self.n), x)[1]

    def tangent_coordinates(self, x: Tensor) -> Tensor:
        """The `coordinates` of a batch. On a user's manifold, the steps that would double x."""
        values = self.coordinates(x)
        if not self.custom:
            return values
        basis = self.basis(x)
        rates = basis.square().sum(1)
        sizes = (basis * x[..., None]).abs().sum(1) / torch.where(rates > 0, rates, 1.0)
        return values + x.new_tensor(self.custom_entries()) * sizes


def _split(vector: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    parts = vector.split([math.prod(shape) for shape in shapes], -1)
    return [part.reshape(vector.shape[:-1] + shape) for part, shape in zip(parts, shapes, strict=True)]


def _join(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    batch = like.shape[:-1]
    flat = [part.reshape(*batch, math.prod(part.shape[len(batch) :])).to(like.dtype) for part in parts]
    return flat[0] if len(flat) == 1 else torch.cat(flat, -1)


def check_manifold(option: Any) -> None:
    for manifold in [] if option is None else pytree.tree_leaves(option):
        known = issubclass(manifold, BuiltIn) if isinstance(manifold, type) else callable(manifold)
        if not (known or manifold is None or isinstance(manifold, BuiltIn | Manifold)):
            raise TypeError(
                "manifold must be SO2, SE2, SO3, SE3, Sphere, a Manifold, a function (x, delta), or a pytree "
                f"of them like x0; got {manifold!r}."
            )


def piece_for(option: str, manifold: Any, name: str, start: Tensor, batched: bool) -> tuple[Piece, Tensor]:
    """Check a leaf of `x0`, problems first, against the manifold that `option` names, and move it onto that."""
    shape = tuple(start.shape[1:])
    if manifold is None:
        return Piece(None, shape, shape), start
    manifold = type(manifold) if isinstance(manifold, BuiltIn) else manifold
    if isinstance(manifold, type) and issubclass(manifold, BuiltIn):
        points = shape or (1,)
        dimension = manifold._dimension(points[-1])
        if dimension is None:
            raise ValueError(
                f"{option}={manifold.__name__} needs {manifold._layout} on the last axis, but one "
                f"problem's {name} has shape {shape}."
            )
        shown = start.reshape(len(start), *points) if batched else start.reshape(points)
        entered = manifold._entered(shown, name).reshape(start.shape)
        return Piece(manifold, points, (*points[:-1], dimension)), entered
    if not (isinstance(manifold, Manifold) or callable(manifold)):
        raise ValueError(f"{option} holds several manifolds, but {name} is one tensor.")
    return _custom_piece(option, manifold, start)


def _custom_piece(name: str, manifold: Any, start: Tensor) -> tuple[Piece, Tensor]:
    shape = tuple(start.shape[1:])
    sample = start.detach()[start.isfinite().reshape(len(start), math.prod(shape)).all(1)][:1]
    x = sample[0] if len(sample) else start.new_ones(shape)
    # A bare function gets the largest δ that it takes.
    shapes = [shape, *((size,) for size in range(x.numel(), 0, -1))]
    candidates = [manifold] if isinstance(manifold, Manifold) else [Manifold(manifold, s) for s in shapes]
    faults = []
    for candidate in candidates:
        tangent_shape = tuple(candidate.tangent_shape)  # type: ignore[arg-type]
        zero = x.new_zeros(tangent_shape)
        try:
            moved = candidate.retract(x, zero)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            faults.append(f"δ of shape {tangent_shape} it raised {type(error).__name__}: {first_line(error)}")
            continue
        if not isinstance(moved, Tensor) or moved.shape != shape:
            found = f"shape {tuple(moved.shape)}" if isinstance(moved, Tensor) else type(moved).__name__
            faults.append(f"δ of shape {tangent_shape} it returned {found}")
            continue
        piece = Piece(candidate, shape, tangent_shape)
        chart = Chart((piece,))
        with torch.no_grad():
            derivative = chart.basis(x.reshape(1, -1))
        if len(sample) and not (moved.isfinite().all() and derivative.isfinite().all() and derivative.any()):
            raise CallError(
                f"{name} gives NaN, inf or no derivative at δ = 0, for x = {x.tolist()}. If it divides by "
                "the length of δ, use a series where that is small, and keep 0 out of the other branch."
            )
        return piece, chart.moved(start.reshape(len(start), x.numel()), start.new_zeros(len(start), chart.n)).view_as(
            start
        )
    raise CallError(
        f"{name} must return a point like x, of shape {shape}; with {faults[0].rstrip('.')}. "
        "Say what δ is with torchnls.Manifold(retract, tangent_shape)."
    )
