"""The fit job's part of the report."""
