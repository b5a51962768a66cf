"""Derivatives of functions in plain PyTorch, checked against plain autograd."""
