"""Models that a fit makes, and their saved form."""
