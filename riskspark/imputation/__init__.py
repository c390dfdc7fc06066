"""Multiple imputation of missing values and of unknown causes."""
