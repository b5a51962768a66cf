"""Run an engine over a batch, and give the verdict on how each problem has ended."""
