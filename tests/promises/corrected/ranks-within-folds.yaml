- why: &why >
    The release pooled the folds before it ranked a cross-validated model, which ranks the cases too low.
    tests/statistics/test_ranks_within_folds.py holds the right values.
  jobs: &jobs [landmarks, spanish-study, update-with-marker]
  table: metrics
  where: >-
    model in ["cox", "gail-recalibrated", "local", "by-offset", "by-likelihood-ratio"]
    and metric.str.contains("auc|c_index")
  columns: [estimate, se, lower, upper, p_value, note]
- why: *why
  jobs: *jobs
  table: curves
  where: model in ["cox", "by-offset", "by-likelihood-ratio"] and curve == "roc"
- why: >
    The release called every model of a job with folds cross-validated, even one that it did not refit.
    tests/jobs/test_folds.py holds the right notes.
  jobs: *jobs
  notes: [Scores and validation are cross-validated, not refitted in the folds]
