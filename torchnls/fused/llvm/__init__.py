"""The back end for the CPU: one problem in each SIMD lane, on torch's threads."""

from .blocks import backward_for
from .sub_batches import sub_batches_for

__all__ = ["backward_for", "sub_batches_for"]
