"""Geometry, one family a file. The public classes are exported by `torch_semiriem`."""
