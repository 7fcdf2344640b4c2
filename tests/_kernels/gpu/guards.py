"""Tensors with guard rows and columns around them, which show a write out of bounds."""

import torch

GUARD = 123.0


class Guards:
    def __init__(self):
        self._margins = []

    def around(self, tensor, columns=1):
        """A copy of a matrix in the middle of a larger one."""
        rows, width = tensor.shape
        whole = tensor.new_full((rows + 80, width + 2 * columns), GUARD)
        is_margin = torch.ones_like(whole, dtype=torch.bool)
        inside = slice(40, 40 + rows), slice(columns, columns + width)
        is_margin[inside] = False
        self._margins.append((whole, is_margin))
        return whole[inside].copy_(tensor.detach())

    def are_intact(self):
        assert self._margins
        return all((whole[is_margin] == GUARD).all() for whole, is_margin in self._margins)
