"""Screening rounds: risk at one exam, and over several by screening interval. Sprague et al. 2023, eMethods."""
