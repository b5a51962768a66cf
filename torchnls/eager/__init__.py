"""The reference engine, on `torch.func`: any device, any function."""
