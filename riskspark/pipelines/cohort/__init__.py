"""Reading and scoring a cohort, which the score, validate, fit and plan jobs share."""
