"""Where a run's page is written, and how stored runs are read back to be shown."""
