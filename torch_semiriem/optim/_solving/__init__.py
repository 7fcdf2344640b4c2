"""The machinery of the full-batch solvers, which solve one problem to a tolerance."""
