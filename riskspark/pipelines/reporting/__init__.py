"""A run's summary and page, put together from the parts of its kind."""
