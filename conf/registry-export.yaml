# A registry's own columns, dates and codes; a table of rates beside another program's risks.
name: registry-export
job: validate
input:
  path: data/simulated-registry.csv
  columns:                       # ours: theirs
    person_id: Patient No
    birth_date: born
    entry_date: first_screen
    exit_date: last_seen
    event: status
  events: {censored: well, disease: cancer, competing: died}
  end_of_follow_up: 2020-12-31
models:
  - {name: local-rates, type: rates, rates: data/invented-rates.csv, coefficients: {affected_relatives: 0.5}}
  - {name: vendor, type: precomputed, risk: {5: risk_5y}}
horizons: [5]
risk_groups: [0.01, 0.0167, 0.03]
output: results/
