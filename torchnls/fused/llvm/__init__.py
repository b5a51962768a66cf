"""The back end for the CPU: one problem in each SIMD lane, on torch's threads."""

from .blocks import backward_for
from .sub_batches import cohorts_for

__all__ = ["backward_for", "cohorts_for"]
