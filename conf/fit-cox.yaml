# Fit a Cox model for each cause, on age, and score the cohort with an interval on each woman's risk.
name: fit-cox
job: fit
input:
  path: data/simulated-programme.parquet
models:
  - name: cox
    type: cox
    formula: C(relatives) + biopsy + first_birth
    competing_formula: 1
    risk_intervals: true
horizons: [5]
output: results/
