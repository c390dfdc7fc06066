# The bundle's job, which gives it an input and an output. Set your own models, columns and limits here.
name: nightly
job: validate
models: [bcrat]
horizons: [5]
limits:
  - {metric: oe, at_least: 0.8, at_most: 1.25, by_interval: true}
  - {metric: rows_in, max_relative_change: 0.1}
  - {metric: auc, max_change: 0.02, action: warn}
