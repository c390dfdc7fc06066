"""The models that a fit makes, and their saved form.

- `proportional` is a baseline times the exponential of a formula, for each cause; `baseline` is its baseline.
- `registry` makes such a model from a registry's rates, with `reference` for a sample of the population and
  `donors` for the answers that a person lacks.
- `literature` reads published coefficients.
- `recalibrated` and `updated` change the answer of another model.
- `saved` is the JSON that holds any of them.
"""
