"""Models of risk from a family tree: what they share, and the two that have nothing else."""
