"""Model formulas: from a user's text to columns of a design matrix, without running any of it."""
