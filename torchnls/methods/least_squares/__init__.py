"""The iteration for sums of squares, and its step rules."""
