# Is BCRAT calibrated in this cohort, and equally at every site?
name: validate-bcrat
job: validate
input:
  path: data/simulated-cohort.csv
models: [bcrat]
horizons: [10]
group_by: [site]
risk_groups: [0.02, 0.03, 0.05, 0.08]
calibration_covariates: {affected_relatives: numeric}
output: results/
