"""Spaces given by a constraint or a metric, whose geodesics are integrated."""
