"""The score job: each person's absolute risk."""
