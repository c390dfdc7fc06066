# Fit to simulated women, among whom one event in four has the code 9: the disease or a death, nobody knows which.
name: unknown-cause
job: fit
input:
  path: data/simulated-lifestyle.parquet
  columns: {event: recorded_event}
  events: {censored: 0, disease: 1, competing: 2, unknown: 9}
unknown_cause: {auxiliary: C(site)}
models:
  - {name: cox, type: cox, formula: prs + family_history + alcohol}
output: results/
