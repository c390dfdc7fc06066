"""Maximum likelihood, on the driver or in passes over the data."""
