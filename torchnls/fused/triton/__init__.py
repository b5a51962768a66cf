"""The back end for a GPU: one problem in each thread."""

from .blocks import backward_for
from .sub_batches import cohorts_for

__all__ = ["backward_for", "cohorts_for"]
