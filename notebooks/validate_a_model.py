# Databricks notebook source
# MAGIC %md
# MAGIC # Validate a model
# MAGIC Does BCRAT predict the cases of a screening cohort? The women here are simulated.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

import riskspark

women = spark.createDataFrame(riskspark.simulate_cohort(20_000))  # or spark.table("catalog.schema.table")
results = riskspark.validate(women, "bcrat", horizons=[5], group_by="site")
display(results)

# COMMAND ----------

# MAGIC %md
# MAGIC Observed over expected cases should be near 1 in every decile of risk.

# COMMAND ----------

display(riskspark.figures.deciles(results))

# COMMAND ----------

# MAGIC %md
# MAGIC Each woman's risk stays in Spark. Give `validate` an `output="catalog.schema"` to keep every table.

# COMMAND ----------

display(results.scores.orderBy("absolute_risk", ascending=False).limit(10))
