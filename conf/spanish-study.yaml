# The analysis of Pastor-Barriuso et al. 2013, on a simulated screening programme.
name: spanish-study
job: fit
input:
  path: data/simulated-programme.parquet
models:
  - {name: gail, type: bcrat}
  - name: gail-recalibrated      # Gail's relative risks, with this cohort's rates and attributable risk
    type: recalibrated
    model: bcrat
    method: attributable_risk
    breaks: [45, 50, 55, 60, 65, 70, 75]
  - name: local
    type: piecewise
    breaks: [45, 50, 55, 60, 65, 70, 75]
    formula: menarche + biopsy + first_birth * relatives + biopsy:I(attained_age >= 50)
    competing_formula: 1
    # BCRA 2.1.2's coefficients for white women. It gives no errors: add `se` from Gail et al. 1989 for a fair test.
    # Gail counts biopsies as 0, 1 or 2, and this model as no or yes, so `codes` gives the controls with 1 and with
    # 2. The paper took those from Gail's study; these are the simulated cohort's.
    published:
      menarche: 0.0940103059
      biopsy: {estimate: 0.5292641686, codes: {1: 3706, 2: 1361}}
      first_birth: 0.2186262218
      relatives: 0.9583027845
      first_birth:relatives: -0.1908113865
      biopsy:I(attained_age >= 50): {estimate: -0.288042483, codes: {1: 3706, 2: 1361}}
folds: 10
horizons: [5]
analyses: [calibration, age_specific, comparison]
methods: [cumulative_hazard, absolute_risk_to_exit]   # the paper's is the second, which is biased low
age_bands: [50, 55, 60, 65, 70]
group_by: [menarche, biopsy, first_birth, relatives]
quintiles: true
report_ratio: E/O
output: results/
