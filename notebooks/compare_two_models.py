# Databricks notebook source
# MAGIC %md
# MAGIC # Compare two models
# MAGIC BCRAT against Tyrer-Cuzick, on simulated women with family trees.

# COMMAND ----------

# MAGIC %pip install --quiet ..

# COMMAND ----------

import riskspark

women, relatives = map(spark.createDataFrame, riskspark.simulate_families(5_000))  # or your own tables
results = riskspark.validate(women, ["bcrat", "tyrer-cuzick"], pedigrees=relatives, horizons=[10])
display(results)

# COMMAND ----------

# MAGIC %md
# MAGIC A difference is the later model less the first, and its interval is paired.

# COMMAND ----------

display(results.metrics.query("metric in ['auc_difference', 'brier_difference']"))

# COMMAND ----------

# MAGIC %md
# MAGIC Where one curve is higher, treating by that model does more good.

# COMMAND ----------

display(riskspark.figures.decision(results))
