"""Pictures of convergence, trajectories and embeddings. They need matplotlib.

Each function draws on `ax`, or on a new pyplot figure, and returns the axes.
"""

from torch_semiriem.plot._drawing import convergence, trajectory
from torch_semiriem.plot._embedding import embedding

__all__ = ["convergence", "embedding", "trajectory"]
