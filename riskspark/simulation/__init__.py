"""Simulated data whose truth is known. No real person is behind any row.

A seed must give the same rows in every release. So the text that names a draw's purpose must never be reworded,
because it is part of the draw's key.
"""
