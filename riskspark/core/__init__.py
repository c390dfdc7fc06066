"""The few ideas that every other part uses: statistics as sums, horizons, metrics, notes, limits and errors."""
