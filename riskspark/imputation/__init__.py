"""Multiple imputation of missing values and of unknown causes.

Nothing imputed is stored. The regressions are fitted on the driver to a `sample`, and only their drawn
parameters are kept. Any batch is then completed from those, with random numbers that are keyed by each row's
id, so the answer depends on neither the engine nor the partitions.

- `variables`, `design`, `regressions` and `chains` are the chained equations, for any kind of row.
- `cohort` applies them to a fit, with the help of `outcome` and `start_stop`. `causes` imputes unknown causes.
- `sets` runs a computation on each completed set, and `pooled_fits` pools the fits.
- `prediction` imputes without the outcome, and `mean_risk` scores a person from those imputations.
"""
