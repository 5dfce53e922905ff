"""What every method of inference shares: the runner, checkpoints, priors, proposals and convergence."""
