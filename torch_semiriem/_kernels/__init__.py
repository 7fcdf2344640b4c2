"""Fused kernels, one folder for each back end, and what they share. `loading` gives them out."""
