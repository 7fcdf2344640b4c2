"""From a graph to an embedding, and how good it is."""

__all__: list[str] = []
