"""Probability distributions whose values are points of a manifold."""

from torch_semiriem.distributions.wrapped_normal import WrappedNormal

__all__ = ["WrappedNormal"]
