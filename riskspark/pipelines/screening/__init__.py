"""The screening job: risk at one exam, and over several rounds by screening interval (Sprague et al. 2023).

Start at `steps`, which runs `prepare`, `first_pass`, `imputed_sets`, `fit` and `project` in that order.

- Reading: `columns`, `reader`, `records` and `exams`.
- The risk at one exam: `models`, `regression` and `shape`.
- Cumulative risk: `projection_plan`, `cumulative`, `distribution`, `population` and `last_pass`.
- Validation: `validation`, `discrimination` and `calibration`.
- Named checks: `record_checks` and `repeats`.
- A weighted sample: `sampling` and `design_errors`.
"""
