"""The polyhedral sampler: target, start, moves, their mixture and its warm-up, as a kernel for the runner."""
