"""What the jobs on a cohort share: reading, checking and scoring its rows."""
