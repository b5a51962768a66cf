"""The fast engine: record the residual, lower it to scalars, compile the whole solve."""
