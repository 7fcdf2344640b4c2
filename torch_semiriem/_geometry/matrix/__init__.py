"""Spaces whose points are matrices."""
