"""What a callback sees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Iterate:
    """The state of a solve after one iteration. Its tensors are copies, which a callback may keep.

    Attributes:
        iteration: 1 for the first call, and so on.
        x: The accepted point of every problem, structured like `Solution.x`.
        cost: ½ Σ r² there.
        running: For each problem, whether it will take another step.
    """

    iteration: int
    x: Any
    cost: Tensor
    running: Tensor


Callback = Callable[[Iterate], Any]
