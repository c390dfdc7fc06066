# Writes rotterdam.csv, unchanged from R's survival package (version 3.5-3).
# Run it in this folder: Rscript export.R
write.csv(survival::rotterdam, "rotterdam.csv", row.names = FALSE)
