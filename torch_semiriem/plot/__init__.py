"""Pictures of convergence, trajectories and embeddings. They need matplotlib.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from torch_semiriem.plot._drawing import convergence, embedding, trajectory

__all__ = ["convergence", "embedding", "trajectory"]
