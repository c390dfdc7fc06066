"""The Newton solver, and the likelihoods that both validation and fitting maximise."""
