"""How a step moves the unknowns."""

from __future__ import annotations

from typing import Protocol

from .ops import Value


class Space(Protocol):
    """On a manifold, x is longer than a step."""

    def coordinates(self, x: Value) -> Value:
        """For each entry of a step: the unknown's value, or on a manifold the size that goes with it."""

    def move(self, x: Value, step: Value, landing: Value) -> Value:
        """x ⊕ step. `landing` is where that takes the unknowns that are on no manifold."""


class FlatSpace:
    def coordinates(self, x: Value) -> Value:
        return x

    def move(self, x: Value, step: Value, landing: Value) -> Value:
        return landing


FLAT = FlatSpace()
