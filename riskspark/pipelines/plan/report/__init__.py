"""The plan job's part of the report."""
