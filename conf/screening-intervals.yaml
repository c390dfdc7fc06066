# The analysis of Sprague et al. 2023 on simulated exams: six-year risk by screening interval.
name: screening-intervals
job: screening
input:
  path: data/simulated-exams.parquet
models:
  - name: rounds
    type: screening
    formula: >
      I(age - 55) + I((age - 55)**2) + I(year - 2020) + C(interval) + family_history + postmenopausal
      + C(race, reference='white') + C(biopsy, levels=['none', 'benign', 'atypia'])
      + C(first_birth, reference='under_30') + C(bmi, reference='normal') + C(density, reference='fatty')
      + false_positive + false_positive:I(age - 55)
    competing_formula: I(age - 55) + C(interval) + family_history
    robust: true
    check_shape: [age]
imputation:
  variables:
    bmi: [normal, overweight, obese, very_obese]
    density: [fatty, scattered, heterogeneous, extreme]
horizons: [6]
intervals: [1, 2, 3]
standard_population: data/invented-population.csv
report_ratio: E/O
output: results/
