"""Simulated data whose truth is known. No real person is behind any row."""
