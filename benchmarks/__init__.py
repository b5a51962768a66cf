"""Measurements beside other solvers. Run each as `python -m benchmarks.NAME`."""
