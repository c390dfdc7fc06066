"""What follows from acting on a model's risks."""
