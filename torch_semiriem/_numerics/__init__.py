"""Numerical tools in torch that know no manifold."""
