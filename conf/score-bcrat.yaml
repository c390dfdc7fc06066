# Each woman's BCRAT risk over 5 years and to age 90, beside the average woman's.
name: score-bcrat
job: score
input:
  path: data/simulated-cohort.csv
models: [bcrat]
horizons: [5, "age:90"]
output: results/
