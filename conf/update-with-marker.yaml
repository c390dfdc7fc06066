# Add a polygenic score to an existing model in two ways, and cross-validate all three on simulated women.
name: update-with-marker
job: fit
input:
  path: data/simulated-lifestyle.parquet
models:
  - &old
    name: old
    type: rates
    rates: data/invented-rates.csv
    coefficients: {family_history: 0.58, alcohol: 0.1}
  - {name: by-offset, type: updated, model: *old, markers: prs}
  - {name: by-likelihood-ratio, type: updated, model: *old, markers: prs, method: joint, given: family_history}
folds: 5
analyses: [discrimination, comparison]
output: results/
