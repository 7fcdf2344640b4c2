"""Fused CPU paths in numba. Manifolds import them on first use; nothing else does."""
