"""Lie groups and other manifolds."""
