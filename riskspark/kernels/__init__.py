"""The numerical routines. They take arrays and return arrays, and know nothing of models, files or Spark."""
