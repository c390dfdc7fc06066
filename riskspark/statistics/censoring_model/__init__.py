"""Censoring that depends on covariates: the model G(t | x) that the job key `censoring` asks for.

`covariates` fixes the strata and the terms, `steps` finds the censoring times, and `fit` gives each population
its `model`. `totals` has the sums that are weighted by 1 / G(t | x), with their variance. The other modules put
those in the place of the estimates that assume one G for everyone.
"""
