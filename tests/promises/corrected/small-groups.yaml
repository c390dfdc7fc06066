- why: >-
    Pearson's statistic is no chi-square where groups expect few events, so its p-value was too small.
    See tests/statistics/test_group_tests.py.
  jobs: [validate-bcrat, validate-with-hidden-counts, compare-models, registry-export, spanish-study]
  table: metrics
  where: metric in ['chi_square', 'poisson_chi_square', 'binomial_chi_square', 'hosmer_lemeshow'] and df > 1
  columns: [p_value, note]
- why: These intervals do not cover in a site with few cases. See tests/statistics/test_few_cases.py.
  jobs: [validate-bcrat, validate-with-hidden-counts]
  table: metrics
  where: >-
    grouping == 'site' and metric in ['auc', 'c_index', 'mean_risk_difference', 'brier', 'scaled_brier',
    'log_score', 'net_benefit', 'net_benefit_treat_all', 'logistic_intercept', 'logistic_slope']
  columns: [lower, upper, p_value, note]
- why: These intervals do not cover with few cases above the threshold. See tests/statistics/test_few_cases.py.
  jobs: [validate-bcrat, registry-export]
  table: metrics
  where: metric in ['net_benefit', 'net_benefit_difference', 'ppv_difference', 'sensitivity_difference']
  columns: [lower, upper, p_value, note]
- why: These bands do not cover where they rest on few cases. See tests/statistics/test_few_cases.py.
  jobs: [validate-bcrat, validate-with-hidden-counts, registry-export]
  table: curves
  where: curve == 'net_benefit' or (curve == 'calibration_smooth' and grouping == 'site')
  columns: [lower, upper]
- why: These intervals do not cover in a band of age with few cases. See tests/statistics/test_few_cases.py.
  jobs: [compare-models, spanish-study]
  table: metrics
  where: >-
    metric in ['age_specific_auc', 'age_specific_c_index', 'age_specific_auc_difference',
    'age_specific_c_index_difference']
  columns: [lower, upper, p_value, note]
- why: One group of relatives has so few cases that its intervals take Student's t.
  jobs: [spanish-study]
  table: metrics
  where: >-
    grouping == 'relatives' and metric in ['nri', 'nri_cases', 'nri_non_cases', 'continuous_nri',
    'category_free_nri', 'idi', 'pooled_c_index', 'age_stratified_auc', 'pooled_c_index_difference',
    'age_stratified_auc_difference']
  columns: [lower, upper, p_value]
- &few_clusters
  why: >-
    The survey has 9 clusters in each of two strata, and its intervals and tests took their variance as known.
    See tests/statistics/test_few_cases.py.
  jobs: [validate-survey]
  table: metrics
  columns: [lower, upper, p_value, note]
- {<<: *few_clusters, table: calibration, columns: [oe_lower, oe_upper, note]}
- {<<: *few_clusters, table: coefficients, columns: [lower, upper, p_value]}
- {<<: *few_clusters, table: curves, columns: [lower, upper]}
- why: >-
    Each group was divided by a variance from its own few clusters. See tests/statistics/test_group_tests.py.
  jobs: [validate-survey]
  table: metrics
  where: metric in ['chi_square', 'heterogeneity_chi_square', 'pooled_oe']
  columns: [estimate, se]
