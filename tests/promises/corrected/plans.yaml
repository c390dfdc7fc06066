- why: An outcome that is given by its rate ignored death, with or without treatment. See tests/planning/test_harms.py.
  jobs: [plan-prevention]
  table: metrics
  where: >-
    scenario == 'tamoxifen' and metric != 'people' and not (method == 'treat_none' and metric != 'expected_events')
    and not (term == 'disease' and method != 'treat_by_risk')
  columns: [estimate]
- why: An outcome that is given by its rate ignored death, with or without treatment. See tests/planning/test_harms.py.
  jobs: [plan-prevention]
  table: scores
  where: scenario == 'tamoxifen'
  columns: [net_benefit, benefit_threshold]
- why: Schoenfeld's formula overstates the power for a strong effect. See tests/planning/test_trial.py.
  jobs: [plan-prevention]
  table: metrics
  where: metric in ['trial_cases_needed', 'trial_sample_size', 'trial_people_to_assess', 'trial_power']
  columns: [estimate]
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [update-with-marker]
  table: coefficients
  where: model == 'by-likelihood-ratio'
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [update-with-marker]
  table: metrics
  where: model == 'by-likelihood-ratio'
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [update-with-marker]
  table: curves
  where: model == 'by-likelihood-ratio'
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [update-with-marker]
  table: scores
  where: model == 'by-likelihood-ratio'
  columns: [absolute_risk, pure_risk, cumulative_hazard, competing_absolute_risk]
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [fit-cohort-models]
  table: coefficients
  where: model in ['joint', 'separate', 'independent', 'shrinkage']
- why: A likelihood ratio in a cohort ignored follow-up. See tests/fitting/test_updating_assumptions.py.
  jobs: [fit-cohort-models]
  table: scores
  where: model in ['joint', 'separate', 'independent', 'shrinkage']
  columns: [absolute_risk, pure_risk, cumulative_hazard, competing_absolute_risk]
