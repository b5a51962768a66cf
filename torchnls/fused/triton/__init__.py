"""The back end for a GPU: one problem in each thread."""

from .blocks import backward_for
from .cohorts import cohorts_for

__all__ = ["backward_for", "cohorts_for"]
