"""Statistics that judge predictions against what happened.

`validation` is the entry point, and `analyses` lists what a validation can run. The estimators are in
`calibration`, `discrimination` and `decisions`. They are built from these pieces:

- `batch` and `samples`: the people that a statistic sees;
- `risk_sets` and `survival_curves`: who was at risk when, and the curves that follow from that;
- `censoring_weights` and `outcomes`: means over the cases and non-cases at a horizon, under censoring;
- `estimates` and `sampling`: standard errors by the delta method, under any sampling design.
"""
