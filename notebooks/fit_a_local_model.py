# Databricks notebook source
# MAGIC %md
# MAGIC # Fit a local model
# MAGIC Fit a model to simulated women, and cross-validate it against BCRAT.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

import riskspark

women = spark.createDataFrame(riskspark.simulate_cohort(20_000))  # or spark.table("catalog.schema.table")
local = {
    "name": "local",
    "type": "piecewise",
    "formula": "affected_relatives + I(biopsies > 0)",
    "breaks": [20, 55, 65, 110],
}
results = riskspark.fit(women, ["bcrat", local], folds=5, analyses=["calibration", "discrimination"])
display(results)

# COMMAND ----------

# MAGIC %md
# MAGIC The fitted model scores like any other. `save` writes it as JSON, to a volume for instance.

# COMMAND ----------

scored = women.withColumn("risk", riskspark.risk_column(women, results.models["local"], 5))
display(scored.select("person_id", "entry_age", "risk.absolute_risk").limit(10))
