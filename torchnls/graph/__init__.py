"""Sparse least-squares problems, with their linear algebra and their backward."""

from .graph import Graph

__all__ = ["Graph"]
