# Is BCRAT a better guide to screening than a table of rates? Every analysis, and a page fit to share.
name: compare-models
job: validate
input:
  path: data/simulated-cohort.csv
models:
  - {name: local-rates, type: rates, rates: data/invented-rates.csv}
  - bcrat
horizons: [10]
analyses: all
thresholds: [0.03, 0.05]
costs: {false_negative: 24, false_positive: 1}   # a missed case costs as much as 24 needless screens
min_cell_count: 5
output: results/
