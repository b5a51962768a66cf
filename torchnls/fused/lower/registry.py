"""The table of operations that compile."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .. import ir
from ..ir import Node
from .array import Array, constant, ir_type
from .index import Index


class Args:
    """One call's arguments by their names in the ATen schema, and its first result's shape and dtype.

    Tensors and numbers are `Array`s. An argument that this overload lacks is None.
    """

    def __init__(self, values: dict[str, Any], shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.values, self.shape, self.dtype = values, shape, dtype

    def __getattr__(self, name: str) -> Any:
        return self.values.get(name)

    def array(self, value: Array | float) -> Array:
        return value if isinstance(value, Array) else constant(value, self.dtype)

    def at(self, value: Array | float, index: Index = ()) -> Node:
        """An element of an argument, in the result's dtype."""
        dtype = ir_type(self.dtype)
        return ir.cast(value[index], dtype) if isinstance(value, Array) else ir.const(value, dtype)

    def axis(self, dim: int, ndim: int | None = None) -> int:
        return dim % max(len(self.shape) if ndim is None else ndim, 1)


Element = Callable[[Index], Node]
Rule = Callable[[Args], Element | tuple[Element, ...]]
R = TypeVar("R", bound=Rule)

RULES: dict[str, Rule] = {}


def lowers(*names: str) -> Callable[[R], R]:
    """Register a rule for every overload of these ATen operations, in-place and `out=` forms included."""

    def register(rule: R) -> R:
        RULES.update(dict.fromkeys(names, rule))
        return rule

    return register
