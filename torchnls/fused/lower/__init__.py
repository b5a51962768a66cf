"""From a tape of tensor operations to scalar IR.

A tensor is lowered to a function from an index to an IR node, and only the elements that the
residual needs are ever asked for.
"""

from .problem import Lowered, Rows, Tile, apply_stage, lower

__all__ = ["Lowered", "Rows", "Tile", "apply_stage", "lower"]
