site_name: riskspark
site_description: Absolute risk under competing mortality, computed, fitted and validated
use_directory_urls: false  # so that the built pages open from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false  # the theme would fetch it from the network
  navigation_depth: 2
markdown_extensions:
  - tables
  - toc:
      permalink: true
extra_css:
  - styles/manual.css
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorial:
      - From a file to a verdict: tutorial.md
      - The tutorial's data: data/README.md
  - Guides:
      - All questions: guides/index.md
      - Describe a cohort: guides/input.md
      - Read a file: guides/files.md
      - Give family trees: guides/pedigrees.md
      - Simulate data: guides/simulated-data.md
      - Score people: guides/models.md
      - Use family history: guides/family-models.md
      - Write your own model: guides/own-model.md
      - Check calibration: guides/calibration.md
      - Act on a warning: guides/warnings.md
      - Compare models: guides/comparing.md
      - Use sampling weights: guides/sampling.md
      - Predict at landmarks: guides/landmarks.md
      - Impute unknown causes: guides/unknown-cause.md
      - Fit a model: guides/fitting.md
      - Write a formula: guides/formulas.md
      - Use start-stop rows: guides/start-stop.md
      - Impute missing values: guides/imputation.md
      - Use a registry's rates: guides/registry-rates.md
      - Recalibrate a model: guides/recalibration.md
      - Add a marker: guides/updating.md
      - Project screening rounds: guides/screening.md
      - Plan prevention: guides/planning.md
      - Write a job file: guides/job-file.md
      - Work in Python: guides/python.md
      - Read stored results: guides/tables.md
      - Share a report: guides/report.md
      - Run on Spark: guides/spark.md
      - Run on a schedule: guides/scheduling.md
      - Run on Databricks: guides/databricks.md
  - Methods:
      - Notation and sources: methods/index.md
      - methods/risk.md
      - methods/calibration.md
      - methods/censoring.md
      - methods/horizon-calibration.md
      - methods/discrimination.md
      - methods/decisions.md
      - methods/small-groups.md
      - methods/fitting.md
      - methods/missing-data.md
      - methods/family-models.md
      - methods/prevention.md
      - methods/testing.md
  - Reference:
      - reference/python.md
      - reference/job-file.md
      - reference/commands.md
      - reference/models.md
      - reference/tables.md
      - reference/metrics.md
      - reference/checks.md
      - reference/features-together.md
  - The project:
      - speed.md
      - development.md
