"""What the public spaces share. It imports `_numerics` and `_kernels`, and no optimizer."""
