"""The machinery of `embed`: what nodes are ranked against, the losses, and the run."""
