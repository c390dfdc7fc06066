- why: &why >
    The release imputed a held-out or scored exam from its own outcome, so that noise had an AUC above 0.5.
    tests/screening/test_held_out.py holds the right values.
  jobs: &jobs [screening-intervals]
  table: metrics
  where: metric in ["auc_cross_validated", "auc_optimism"]
  columns: [estimate, lower, upper]
- why: *why
  jobs: *jobs
  table: calibration
  columns: [n, observed, expected, oe, oe_lower, oe_upper]
- why: *why
  jobs: *jobs
  table: scores
  columns: [absolute_risk]
- why: The apparent AUC did not say that its imputed values had seen the outcomes.
  jobs: *jobs
  table: metrics
  where: metric == "auc"
  columns: [note]
