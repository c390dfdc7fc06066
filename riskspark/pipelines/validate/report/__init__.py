"""The validate job's part of the report."""
