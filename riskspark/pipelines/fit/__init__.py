"""The fit job: models estimated from the input."""
