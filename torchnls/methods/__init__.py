"""How a step is chosen and when a solve ends. Written once, for tensors and IR values alike."""
