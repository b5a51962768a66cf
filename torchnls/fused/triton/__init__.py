"""The back end for a GPU: one problem in each thread."""

from .blocks import backward_for
from .sub_batches import sub_batches_for

__all__ = ["backward_for", "sub_batches_for"]
