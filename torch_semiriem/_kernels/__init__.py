"""Fused CPU loops in numba. Only `access` and `step_rule` load without it."""
