# Fit and cross-validate at entry and four years on, each time from the latest simulated mammogram.
name: landmarks
job: fit
input:
  path: data/simulated-lifestyle.parquet
measurements:
  path: data/simulated-mammograms.parquet
landmarks: [0, 4]
models:
  - {name: cox, type: cox, time_scale: follow_up, formula: density + prs + family_history, competing_formula: 1}
folds: 5
horizons: [5]
analyses: [calibration, discrimination]
output: results/
