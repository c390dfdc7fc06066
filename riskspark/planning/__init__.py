"""Prevention planning from predicted risks alone. Pfeiffer & Gail 6.6.2 and 10.5."""
