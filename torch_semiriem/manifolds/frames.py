"""Stiefel manifolds: some of the columns of a matrix in O(p, q) or in Sp(2n)."""

import math

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix import forms
from torch_semiriem._geometry.matrix.stiefel import Stiefel


class IndefiniteStiefel(Stiefel):
    """The indefinite Stiefel manifold: the (p + q) × (a + b) matrices with `XᵀJX = K`.

    J and K have the signatures (p, q) and (a, b), so a columns are timelike and then b spacelike.
    The scalar product is `<U, V> = tr(K UᵀJV)`. With p = a = 0 this is the usual Stiefel manifold,
    with the Frobenius product. A step costs O(nk²) for n × k.

    Args:
        p: The number of timelike ambient axes, which come first.
        q: The number of spacelike ambient axes.
        a: The number of timelike columns; at most p.
        b: The number of spacelike columns; at most q.
    """

    _symmetry = 1

    def __init__(self, p: int, q: int, a: int, b: int) -> None:
        p, q = _arguments.signature(p, q)
        a, b = _columns("a", a, "p", p), _columns("b", b, "q", q)
        if a + b == 0:
            raise ValueError("a + b must be at least 1, got a=0, b=0")
        super().__init__(p + q, a + b)
        self.p, self.q, self.a, self.b = p, q, a, b
        self._definite = p == 0 or q == 0

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}, {self.a}, {self.b}"

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        a, b, time, space = self.a, self.b, self.p - self.a, self.q - self.b
        rotations = math.comb(a, 2) + math.comb(b, 2) + a * time + b * space
        return 0, a * b + a * space + b * time, rotations

    def _row_form(self, matrix: Tensor) -> Tensor:
        return forms.apply_signs(matrix, self.p)

    def _column_form(self, matrix: Tensor, dim: int = -2) -> Tensor:
        return forms.apply_signs(matrix, self.a, dim)

    def _compact_factor(self, matrix: Tensor) -> Tensor:
        return forms.block_polar_factor(matrix, self.p, self.a)

    def _origin(self, like: Tensor) -> Tensor:
        return _first_axes(like, (self.p, self.a), (self.q, self.b))


class SymplecticStiefel(Stiefel):
    """The symplectic Stiefel manifold: the 2n × 2k matrices with `XᵀΩX = Ω`.

    Ω is `[[0, I], [-I, 0]]` of either size, so columns i and k + i are a conjugate pair. The scalar
    product is `<U, V> = tr(Ωᵀ UᵀΩV)`. A step costs O(nk²).

    Args:
        n: Half the number of rows.
        k: Half the number of columns; at most n.
    """

    _symmetry = -1

    def __init__(self, n: int, k: int) -> None:
        n = _arguments.integer("n", n, at_least=1)
        k = _columns("k", k, "n", n, at_least=1)
        super().__init__(2 * n, 2 * k)
        self.n, self.k = n, k

    def extra_repr(self) -> str:
        return f"{self.n}, {self.k}"

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        across = 2 * self.k * (self.n - self.k)
        return 0, self.k * (self.k + 1) + across, self.k**2 + across

    def _row_form(self, matrix: Tensor) -> Tensor:
        return forms.apply_omega(matrix)

    def _column_form(self, matrix: Tensor, dim: int = -2) -> Tensor:
        return forms.apply_omega(matrix, dim)

    def _compact_factor(self, matrix: Tensor) -> Tensor:
        return forms.unitary_polar_factor(matrix)

    def _origin(self, like: Tensor) -> Tensor:
        return _first_axes(like, (self.n, self.k), (self.n, self.k))


def _columns(name: str, value: int, bound_name: str, bound: int, at_least: int = 0) -> int:
    value = _arguments.integer(name, value, at_least=at_least)
    if value > bound:
        raise ValueError(
            f"{name} must be at most {bound_name}, since no more such columns are independent; "
            f"got {name}={value}, {bound_name}={bound}"
        )
    return value


def _first_axes(like: Tensor, *shapes: tuple[int, int]) -> Tensor:
    return torch.block_diag(*(torch.eye(*s, dtype=like.dtype, device=like.device) for s in shapes))
