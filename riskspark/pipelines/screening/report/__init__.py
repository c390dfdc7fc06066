"""The screening job's part of the report."""
