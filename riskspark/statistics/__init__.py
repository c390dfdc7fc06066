"""Statistics that judge predictions against what happened."""
