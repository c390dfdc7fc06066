# Prevention in simulated women. Tamoxifen's rates and relative risks are Table 10.3 of Pfeiffer & Gail 2017.
name: plan-prevention
job: plan
input:
  path: data/simulated-lifestyle.parquet
models:
  - name: lifestyle
    type: rates
    rates: data/invented-rates.csv
    coefficients: {family_history: 0.4, alcohol: 0.1, prs: 0.45}
horizons: [5]
group_by: [family_history]
scenarios:
  no-alcohol: {alcohol: 0}
  one-drink: {alcohol: {at_most: 1}}
treatments:
  tamoxifen:
    relative_risk: 0.51
    outcomes:
      hip fracture: {rate: 0.001016, relative_risk: 0.55}
      endometrial cancer: {rate: 0.000814, relative_risk: 4.01}
      stroke: {rate: 0.0011, relative_risk: 1.59}
      pulmonary embolism: {rate: 0.0005, relative_risk: 3.01}
budget: {share: [0.1, 0.5], assessment_cost: 0.02}
trial: {hazard_ratio: 0.6, power: 0.9, thresholds: [0.0166, 0.03]}
output: results/
