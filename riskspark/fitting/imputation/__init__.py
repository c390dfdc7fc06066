"""Multiple imputation by chained equations.

The chains run on the driver, on all rows or on a sample drawn by outcome, and keep only their drawn parameters.
Any batch can then be completed, for any set, by replaying those with random numbers keyed by its rows' ids.
"""
