"""The geometry of <x,x> = ±r², in torch, and the glue to its kernels."""
