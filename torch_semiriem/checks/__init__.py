"""Checks of derivatives and manifolds. The public ones are exported by `torch_semiriem`."""
