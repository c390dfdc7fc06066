"""What every layer shares: statistics as sums, horizons, metrics, notes, limits, settings and errors."""
