"""Optimizers, one algorithm a file. The public classes are exported by `torch_semiriem`."""
