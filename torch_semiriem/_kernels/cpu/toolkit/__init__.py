"""What the kernels are made with. `access` and `threads` load without numba."""
