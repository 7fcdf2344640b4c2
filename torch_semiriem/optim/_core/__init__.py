"""What every optimizer shares: parameters, gradients, checkpoints and processes."""
