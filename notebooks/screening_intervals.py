# Databricks notebook source
# MAGIC %md
# MAGIC # Screening intervals
# MAGIC The six-year risk of a screen-detected outcome under annual, biennial and triennial screening, from
# MAGIC simulated exams in which density is often missing. For real work, take 20 sets and 5 folds.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

import riskspark

exams = spark.createDataFrame(riskspark.simulate_exams(10_000, risk=0.016))  # or your own table
model = {"formula": "I(age - 55) + C(interval) + family_history + C(density)"}
results = riskspark.screening(exams, model, imputation={"sets": 5}, folds=0)
display(results)

# COMMAND ----------

# MAGIC %md
# MAGIC The mean cumulative risk under each interval:

# COMMAND ----------

display(results.metrics.query("metric == 'cumulative_risk' and grouping == 'overall'"))
