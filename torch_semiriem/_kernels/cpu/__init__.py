"""Fused CPU loops in numba. `loading.is_ready` must say yes before one is imported or called."""
