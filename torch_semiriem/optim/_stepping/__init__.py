"""The machinery of SGD and Adam, which step each point by one rule."""
