"""Derivatives of a solution with respect to everything that the problem depends on."""
